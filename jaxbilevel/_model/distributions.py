"""Distributions of the follower's cost."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import (
    ArrayLike,
    as_floats,
    as_vector,
    check_count,
    check_key,
    is_traced,
    namespace,
)
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size


class Distribution(abc.ABC):
    """A distribution of follower costs. Samples are differentiable in its parameters."""

    ny: int
    """The length of one cost vector."""

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n ny"]:
        """Draw `n` costs, one per row, in the caller's precision."""
        check_key(key, f"{type(self).__name__}.sample")
        check_count("The number of samples", n)
        check_sample_size(n, self.ny)
        return self._draw(key, (n, self.ny))

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}(ny={self.ny})"


class Sphere(Distribution):
    """Costs uniform on the unit sphere: the leader knows nothing of the follower's aims."""

    def __init__(self, ny: int) -> None:
        check_count("ny", ny)
        self.ny = int(ny)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]:
        return _directions(key, shape)


class Normal(Distribution):
    """Gaussian costs: independent with deviations `std`, or correlated with covariance `cov`."""

    def __init__(self, mean: ArrayLike, std: ArrayLike = None, *, cov: ArrayLike = None) -> None:
        if (std is None) == (cov is None):
            raise InputError("Normal needs either std or cov, and not both.")
        self.std = self.cov = None
        if cov is None:
            if sum(size > 1 for size in as_floats("std", std).shape) > 1:
                raise InputError("std must be a vector. For a covariance matrix, write cov=.")
            self.mean, self.std = _parameters(mean=mean, std=std)
            _check_not_negative("std", self.std)
        else:
            self.mean, self.cov = as_vector("mean", mean), as_floats("cov", cov)
            _check_covariance(self.cov, self.mean.size)
        self.ny = self.mean.size

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]:
        noise = jax.random.normal(key, shape)
        if self.cov is None:
            return _row(self.mean) + _row(self.std) * noise
        root = jnp.asarray(covariance_root(self), noise.dtype)
        return _row(self.mean) + jnp.matmul(noise, root.T, precision="highest")


class Uniform(Distribution):
    """Independent costs, each uniform between `low` and `high`."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _parameters(low=low, high=high)
        _check_not_negative("high − low", self.high - self.low)
        self.ny = self.low.size

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]:
        return _row(self.low) + _row(self.high - self.low) * jax.random.uniform(key, shape)


class LogNormal(Distribution):
    """Independent costs `median · exp(sigma · Z)`, which keep the sign of their median."""

    def __init__(self, median: ArrayLike, sigma: ArrayLike) -> None:
        self.median, self.sigma = _parameters(median=median, sigma=sigma)
        _check_not_negative("sigma", self.sigma)
        self.ny = self.median.size

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]:
        return _row(self.median) * jnp.exp(_row(self.sigma) * jax.random.normal(key, shape))


def covariance_root(normal: Normal) -> ArrayLike:
    """A matrix R with R Rᵀ equal to the covariance."""
    xp = namespace(normal.std, normal.cov)
    if normal.cov is None:
        return xp.diag(normal.std)
    if is_traced(normal.cov):
        return jnp.linalg.cholesky(normal.cov)
    try:
        return np.linalg.cholesky(normal.cov)
    except np.linalg.LinAlgError:  # singular, as for perfectly correlated costs
        variances, axes = np.linalg.eigh(normal.cov)
        return axes * np.sqrt(variances.clip(0))


@jax.jit(static_argnums=1)
def _directions(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "n ny"]:
    noise = jax.random.normal(key, shape)
    return noise / jnp.linalg.norm(noise, axis=1, keepdims=True)


def _row(vector: ArrayLike) -> Float[Array, "1 ny"]:
    return jnp.asarray(vector[None], float)


def _parameters(**named: ArrayLike) -> list[Array]:
    """Vectors of one length; a scalar serves every variable."""
    vectors = [as_vector(field, value) for field, value in named.items()]
    sizes = [vector.size for vector in vectors]
    if 0 in sizes or len(set(sizes) - {1}) > 1:
        raise InputError(
            f"{' and '.join(named)} have {sizes[0]} and {sizes[1]} entries. "
            "Give each one entry per follower variable."
        )
    return [namespace(vector).broadcast_to(vector, (max(sizes),)) for vector in vectors]


def _check_not_negative(field: str, vector: ArrayLike) -> None:
    if not is_traced(vector) and vector.min() < 0:
        raise InputError(f"{field} is negative for variable {vector.argmin()}. It must be ≥ 0.")


def _check_covariance(cov: ArrayLike, ny: int) -> None:
    if cov.shape != (ny, ny) or ny == 0:
        raise InputError(f"cov has shape {cov.shape}, but mean asks for {(ny, ny)}.")
    if not is_traced(cov):
        slack = tolerances.COVARIANCE * np.abs(cov).max()
        if np.abs(cov - cov.T).max() > slack or np.linalg.eigvalsh(cov)[0] < -slack:
            raise InputError("cov must be symmetric and positive semidefinite.")
