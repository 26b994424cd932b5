"""CVaR as a weighted mean, once the order of the outcomes is known."""

from benchmarks.differential.exact_data import exact
from benchmarks.differential.polyhedra import Rational, Vector, whole
from jaxbilevel import CVaR


def risk_shares(weights: list[int], outcomes: list[Rational], risk: CVaR) -> Vector:
    """Numbers in proportion to what each outcome counts for in the risk measure."""
    total = sum(weights)
    # The weights are whole, so a tail of weight one holds the worst outcome alone.
    tail = (1 - exact(risk.level)) * total or 1
    mean_weight = exact(risk.mean_weight)
    shares = [mean_weight * tail * weight for weight in weights]
    left = tail
    for s in sorted(range(len(weights)), key=outcomes.__getitem__, reverse=True):
        taken = min(left, weights[s])
        shares[s] += (1 - mean_weight) * total * taken
        left -= taken
    return whole(shares)
