"""The error of a job on several processes. The command line needs it before it imports JAX."""

from jaxbilevel._model.errors import BilevelError


class ClusterError(BilevelError):
    """The other processes cannot be reached, so nothing may wait for them any more."""
