"""The integer point of the high-point relaxation that is nearest to a given one."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._linear.affine import apply
from jaxbilevel._lp import highs
from jaxbilevel._model.matrices import to_sparse
from jaxbilevel._presolve.instance import Instance
from jaxbilevel._presolve.leader_set import extensive


def nearest_integer_x(
    instance: Instance, x: Float[np.ndarray, " nx"], time_limit: float
) -> Float[np.ndarray, " nx"] | None:
    """Its integer variables are whole, and as near to those of x as the known constraints allow."""
    from scipy import sparse

    coupled = [(i, 0) for i, block in enumerate(instance.blocks) if block.coupling.size]
    lp = extensive(instance.system, sorted({*coupled, *instance.leader_set.parts}), coupling=True)
    maps = instance.integer_maps
    k = len(maps)
    n = len(lp.bounds)
    # After x and y come the integers, then their distances from the target.
    free = np.full(2 * k, np.inf)
    model = highs.Model(
        sparse.hstack([to_sparse(lp.rows), sparse.csr_array((len(lp.limits), 2 * k))]),
        lp.limits,
        np.append(lp.bounds[:, 0], -free),
        np.append(lp.bounds[:, 1], free),
        integer=np.repeat([False, True, False], [n, k, k]),
    )
    identity = sparse.eye_array(k)
    link = sparse.hstack([to_sparse(maps[:, :-1]), sparse.csr_array((k, n - len(x))), -identity])
    model.add_rows(link, -maps[:, -1], -maps[:, -1])
    for side in (1, -1):
        distance = sparse.hstack([sparse.csr_array((k, n)), side * identity, -identity])
        model.add_rows(distance, side * apply(maps, x))
    answer = model.minimise(np.repeat([0.0, 1.0], [n + k, k]), time_limit)
    return answer.x[: len(x)] if answer.verdict is highs.Verdict.OPTIMAL else None
