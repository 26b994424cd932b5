"""Scale factors that make a problem independent of its units."""

from typing import Any

from jaxtyping import Float

from jaxbilevel._model.arrays import Array, namespace

# The matrix decides the ratios of the scales. Right-hand sides, and then bounds, which are often
# just "large", only settle what it leaves open.
_RHS_WEIGHT = 0.2
_BOUND_WEIGHT = 0.02
_RIDGE = 1e-4
_OUTLIER_OCTAVES = 6.0


def column_scales(
    matrix: Float[Array, "*batch m n"],
    rhs: Float[Array, "*batch m"],
    bounds: Float[Array, "*batch n 2"],
) -> Float[Array, "*batch n"]:
    """A typical size, a power of two, for each variable of `matrix·z ≤ rhs`.

    This is least squares on the logarithms of the entries (Curtis and Reid), reweighted so that
    rounding noise such as 1e-17 has little say.
    """
    xp = namespace(matrix, rhs, bounds)
    n = matrix.shape[-1]
    logs, present = _logarithms(xp, xp.concatenate([matrix, rhs[..., None]], axis=-1))
    present = xp.concatenate([present[..., :n], _RHS_WEIGHT * present[..., n:]], axis=-1)
    bound_logs, bound_present = _logarithms(xp, bounds)
    weights, bound_weights = present, _BOUND_WEIGHT * bound_present
    identity = xp.eye(n, dtype=logs.dtype).reshape((1,) * (logs.ndim - 2) + (n, n))
    for _ in range(3):
        share = weights / xp.maximum(weights.sum(-1, keepdims=True), _RIDGE**2)
        centred = logs - (share * logs).sum(-1, keepdims=True)
        diagonal = weights[..., :n].sum(-2) + bound_weights.sum(-1) + _RIDGE
        system = identity * diagonal[..., None] - weights[..., :n].mT @ share[..., :n]
        pull = (bound_weights * bound_logs).sum(-1) - (weights * centred)[..., :n].sum(-2)
        exponents = xp.linalg.solve(system, pull[..., None])[..., 0]
        scaled = xp.concatenate([logs[..., :n] + exponents[..., None, :], logs[..., n:]], axis=-1)
        largest = xp.where(present > 0, scaled, -1e4)[..., :n].max(-1, keepdims=True)
        weights = present * _trust(scaled - largest)
        bound_weights = _BOUND_WEIGHT * bound_present * _trust(bound_logs - exponents[..., None])
    return xp.ldexp(xp.ones_like(exponents), xp.round(exponents).astype("int32"))


def unit_rows(matrix: Float[Array, "*batch m n"]) -> Float[Array, "*batch m"]:
    """The factors that give each row length one; 1 for a row of zeros."""
    xp = namespace(matrix)
    lengths = xp.sqrt((matrix * matrix).sum(-1))
    return 1 / xp.where(lengths > 0, lengths, 1)


def unit_max(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Each vector divided by its largest magnitude, unless it is zero."""
    xp = namespace(vectors)
    largest = xp.abs(vectors).max(-1, keepdims=True)
    return vectors / xp.where(largest > 0, largest, 1)


def _logarithms(xp: Any, values: Any) -> tuple[Any, Any]:
    present = (values != 0) & xp.isfinite(values)
    return xp.log2(xp.where(present, abs(values), 1)), present.astype(values.dtype)


def _trust(octaves: Any) -> Any:
    return 1 / (1 + (octaves / _OUTLIER_OCTAVES) ** 2)
