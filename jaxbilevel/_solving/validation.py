"""How good a decision is under the true distribution, beyond the sample that chose it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.task import Method
from jaxbilevel._methods.sampling.volume import binomial_bound
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import check_count, check_key, check_range
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import BilevelError, InfeasibleError, InputError, UnboundedError
from jaxbilevel._model.problem import Problem, leader_sign, on_host
from jaxbilevel._model.risk import CVaR, as_risk
from jaxbilevel._model.solution import Solution, Status
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._objectives.decisions import (
    as_decision,
    breaks_coupling,
    outcomes,
    responses,
)
from jaxbilevel._solving.solve import solve_many

DEFAULT_FRESH = 10_000
_LEAST_IN_TAIL = 20
_NEGLIGIBLE_GAP = 0.005
"""The advice calls a gap small below this share of the value."""
_STREAM = 0x76616C
"""Folded into the key, so that the costs are fresh even if the key also drew the user's sample."""


@dataclasses.dataclass(frozen=True)
class Validation:
    """What fresh costs say of a decision. Each interval holds with probability `confidence`."""

    value: float
    """The estimate of the decision's true value."""
    interval: tuple[float, float]
    """A two-sided interval for the true value."""
    gap: float
    """An estimate, too large on average, of how much better the true optimum is."""
    gap_bound: float
    """A one-sided bound on that gap, in the objective's units."""
    violation_share: float | None
    """The share of fresh costs whose response breaks a coupling row; None without such rows."""
    violation_bound: float | None
    """A one-sided Clopper–Pearson bound on that share."""
    confidence: float
    """The level of the intervals."""
    n_fresh: int
    """The number of costs behind `value`."""
    replications: int
    """The number of samples behind `gap`."""
    proved: int
    """The replications that were solved to optimality. The others count with their bounds."""
    advice: str
    """Whether more scenarios would help, in plain words."""

    def as_dict(self) -> dict[str, Any]:
        """The fields by name."""
        return dataclasses.asdict(self)


def validate(
    problem: Problem,
    x: Any,
    distribution: Distribution,
    *,
    key: Any,
    n_scenarios: int = 100,
    n_fresh: int = DEFAULT_FRESH,
    replications: int = 20,
    confidence: float = 0.95,
    ties: Ties | None = None,
    risk: CVaR | None = None,
    method: Method | None = None,
    time_limit: float = 60.0,
) -> Validation:
    """Estimate the true value of a decision, and bound its distance from the true optimum.

    The value comes from fresh costs. The gap comes from independent replications (Mak, Morton and
    Wood), each of which compares the decision with the optimum of a new sample. Both intervals are
    Student's, so their level is approximate for small samples.

    Args:
        problem: The problem.
        x: The decision, or a `Solution`.
        distribution: The true distribution of the costs.
        key: A JAX random key.
        n_scenarios: The size of each replication; usually that of the sample that chose `x`.
        n_fresh: The number of costs for the value and the coupling rows.
        replications: The number of samples to solve, as one batch.
        confidence: The level of each interval.
        ties: By default that of the `Solution`, or else optimistic.
        risk: By default that of the `Solution`, or else the mean, which `CVaR(0)` also gives.
        method: For the replications. One that is not proved counts with its bound.
        time_limit: Seconds for all replications together.
    """
    if isinstance(x, Solution):
        ties, risk = x.ties if ties is None else ties, x.risk if risk is None else risk
    problem, ties, risk = on_host(problem), "optimistic" if ties is None else ties, as_risk(risk)
    tie_sign(ties)
    if not isinstance(distribution, Distribution) or distribution.ny != problem.ny:
        raise InputError(
            f"validate draws fresh costs, so it needs a distribution of {problem.ny} costs, such "
            f"as Sphere({problem.ny}). To score x on other scenarios, use objective."
        )
    check_key(key, "validate")
    check_count("n_scenarios", n_scenarios)
    check_count("n_fresh", n_fresh, 2)
    check_count("replications", replications, 2)
    check_range("confidence", confidence, 0.5, 1, strict=True)
    check_range("time_limit", time_limit, 0, math.inf)
    check_tail(risk, n_fresh)
    x, sign = as_decision(problem, x), leader_sign(problem)
    with jax.enable_x64(True):
        cost_key, method_key = jax.random.split(jax.random.fold_in(key, _STREAM))
        costs = np.asarray(distribution.sample(cost_key, n_fresh + replications * n_scenarios))
    y = responses(problem, x, costs, ties)
    terms = _risk_terms(sign * outcomes(problem, x, y), n_fresh, risk)
    value = sign * float(terms[:n_fresh].mean())
    margin = _margin(terms[:n_fresh], (1 + confidence) / 2)

    samples = costs[n_fresh:].reshape(replications, n_scenarios, -1)
    settings: dict[str, Any] = {"ties": ties, "risk": risk, "time_limit": time_limit / replications}
    results = solve_many(problem, samples, method, key=method_key, **settings)
    gap = _gap(terms[n_fresh:].reshape(replications, -1).mean(1), results, sign, confidence)

    share = limit = None
    if problem.B_leader is not None:
        broken = int(breaks_coupling(problem, x, costs[:n_fresh], y[:n_fresh], ties).sum())
        share, limit = broken / n_fresh, binomial_bound(broken, n_fresh, confidence)
    return Validation(
        value=value,
        interval=(value - margin, value + margin),
        gap=gap.estimate,
        gap_bound=gap.bound,
        violation_share=share,
        violation_bound=limit,
        confidence=confidence,
        n_fresh=n_fresh,
        replications=replications,
        proved=sum(isinstance(r, Solution) and r.status is Status.OPTIMAL for r in results),
        advice=_advice(value, gap, share, results),
    )


def check_tail(risk: CVaR | None, n_fresh: int) -> None:
    """Refuse a CVaR whose tail the fresh costs would hardly reach."""
    risk = as_risk(risk)
    if risk is None:
        return
    if risk.level == 1:
        raise InputError(
            "No sample can bound the worst case, so CVaR level 1 cannot be validated. "
            "Use a level such as 0.99."
        )
    if n_fresh < (needed := round(_LEAST_IN_TAIL / (1 - risk.level))):
        raise InputError(
            f"{n_fresh:,} fresh costs put too few in the tail of CVaR level {risk.level:g}. "
            f"Use at least {needed:,} (n_fresh, or --fresh)."
        )


class _Gap(NamedTuple):
    estimate: float
    bound: float
    unproved: float
    """The part of the estimate that is the replications' own gap."""


def _risk_terms(losses: Float[np.ndarray, " n"], n_fresh: int, risk: CVaR | None) -> Any:
    """Terms whose mean is the risk (Rockafellar and Uryasev).

    The threshold comes from the first `n_fresh` losses alone. On the others the mean then errs on
    the high side, as the gap bound needs; each sample's own CVaR would err on the low side.
    """
    if risk is None:
        return losses
    threshold = np.quantile(losses[:n_fresh], risk.level, method="inverted_cdf")
    tail = threshold + (losses - threshold).clip(0) / (1 - risk.level)
    return risk.mean_weight * losses + (1 - risk.mean_weight) * tail


def _gap(own: Any, results: list[Solution | BilevelError], sign: float, confidence: float) -> _Gap:
    for result in results:
        if isinstance(result, InputError | UnboundedError):
            raise result
        if isinstance(result, Solution) and result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
    solved = [result for result in results if isinstance(result, Solution)]
    bounds, values = (sign * np.array([(s.bound, s.value) for s in solved]).reshape(-1, 2)).T
    if len(solved) < len(results) or not np.isfinite(bounds).all():
        return _Gap(math.inf, math.inf, math.inf)
    gaps = own - bounds  # negative only where x breaks a replication's coupling rows
    gaps[abs(gaps) <= tolerances.ZERO * abs(own)] = 0
    estimate = float(gaps.mean())
    bound = estimate + _margin(gaps, confidence)
    return _Gap(max(estimate, 0.0), max(bound, 0.0), float((values - bounds).mean()))


def _margin(sample: Float[np.ndarray, " n"], quantile: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(len(sample) - 1, quantile) * sample.std(ddof=1) / math.sqrt(len(sample)))


def _advice(value: float, gap: _Gap, share: float | None, results: list[Any]) -> str:
    if any(isinstance(result, InfeasibleError) for result in results):
        return (
            "Some samples leave no feasible decision, so none keeps the coupling rows for all "
            "costs. More scenarios would not help; loosen the rows."
        )
    if share:
        return (
            f"More scenarios would help: {100 * share:.3g} % of fresh costs break a coupling row. "
            "The value and the gap take no account of that."
        )
    if gap.bound <= max(_NEGLIGIBLE_GAP * abs(value), tolerances.GAP):
        return f"More scenarios would hardly help: they can gain at most {gap.bound:.3g}."
    if gap.unproved >= gap.estimate / 2:
        return (
            "It is open whether more scenarios would help, since most of the gap comes from "
            "replications that were not proved. Allow them more time."
        )
    return f"More scenarios may help: they can gain up to {gap.bound:.3g}. Try four times as many."
