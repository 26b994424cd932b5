"""Risk measures as weighted sums of the scenarios' losses."""

from jaxtyping import Float

from jaxbilevel._model.arrays import Array, namespace
from jaxbilevel._model.risk import CVaR


def risk_weights(
    losses: Float[Array, "scenarios points"], weights: Float[Array, " scenarios"], risk: CVaR | None
) -> Float[Array, "scenarios #points"]:
    """The admissible weights that make the sum largest, which is then the risk."""
    if risk is None:
        return weights[:, None]
    xp = namespace(losses, weights)
    order = xp.argsort(-losses, axis=0, stable=True)
    ordered = xp.asarray(weights)[order]
    reached = xp.cumsum(ordered, axis=0)
    if risk.level == 1:
        filled = (reached > 0).astype(losses.dtype)
    else:
        filled = xp.minimum(reached / (1 - float(risk.level)), 1)
    tail = xp.diff(filled, axis=0, prepend=xp.zeros_like(filled[:1]))
    tail = xp.take_along_axis(tail, xp.argsort(order, axis=0), axis=0)
    return float(risk.mean_weight) * weights[:, None] + (1 - float(risk.mean_weight)) * tail
