"""θ along one variable, from the answers that confirm a solve.

Each scenario has few walls on the line, so most of its LPs need not be solved. If its outcome and
its follower's objective lie on their chords at a point between two others, both are taken as
affine from one to the other. That objective is concave in the cost and convex in the rows, so it
leaves its chord as soon as the follower changes its answer.
"""

import bisect
import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import leader_sign
from jaxbilevel._objectives.answers import answers_together, leader_violation
from jaxbilevel._objectives.decisions import check_converged, leader_objectives
from jaxbilevel.plot._view import View

_ENTRIES_AT_ONCE = 1 << 22
_REMEMBERED_ENTRIES = 1 << 24
_WELL_INSIDE = 0.1
"""A point that is nearer to an end of its gap, as a share of that, says little about the chord."""


@dataclasses.dataclass
class _Point:
    t: float
    values: Float[np.ndarray, "2 scenarios"]
    """The leader's and the follower's objective. They are NaN where there is no feasible answer."""
    is_straight: Bool[np.ndarray, " scenarios"]
    """Which scenarios are affine from here to the next point."""


class Line:
    """θ as one variable of `x` moves. It is NaN where it is infeasible or has no limit."""

    def __init__(self, view: View, x: Float[np.ndarray, " nx"], variable: int) -> None:
        self._view = view
        self._sample = view.sample.weightless_replaced()
        self._x = x
        self._variable = variable
        self._known: list[_Point] = []

    def __call__(self, t: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """θ at some sorted values of the variable."""
        problem = self._view.problem
        width = self._sample.size * (problem.ny + len(problem.b) + len(problem.b_eq))
        theta = np.empty(len(t))
        waiting = np.arange(len(t))
        while len(waiting):
            # One point of each gap at a time, since what it shows may spare LPs at the others.
            gaps = np.searchsorted([point.t for point in self._known], t[waiting])
            gap, first, counts = np.unique(gaps, return_index=True, return_counts=True)
            steps = np.select([gap == 0, gap == len(self._known)], [0, counts - 1], counts // 2)
            chosen = waiting[first + steps]  # the two ends, and the middle of each gap between
            for part in slices(len(chosen), _ENTRIES_AT_ONCE // width):
                points = self._evaluated(t[chosen[part]])
                theta[chosen[part]] = [self._theta(point) for point in points]
            waiting = np.setdiff1d(waiting, chosen)
        return theta

    def _evaluated(self, t: Float[np.ndarray, " points"]) -> list[_Point]:
        """Points of different gaps."""
        problem = self._view.problem
        error = tolerances.TYPED_DECISION
        points = [self._on_chords(value) for value in t.tolist()]
        jobs = []
        unsolved = []
        for point in points:
            x = self._x.copy()
            x[self._variable] = point.t
            scenarios = np.flatnonzero(~point.is_straight)
            if leader_violation(problem, x, x_error=error):
                point.values[:] = np.nan
            elif len(scenarios):
                jobs.append((problem, self._sample.take(scenarios), x))
                unsolved.append((point, scenarios))
        answers = answers_together(jobs, self._view.ties, x_error=error)
        for (*_, x), (point, scenarios), found in zip(jobs, unsolved, answers, strict=True):
            status = np.full(self._sample.size, ResponseStatus.OPTIMAL)
            status[scenarios] = found.status
            check_converged(found._replace(status=status), self._sample, x)
            both = [leader_objectives(problem, x, found), found.follower_value]
            values = np.where(found.keeps_coupling, both, np.nan)
            off_chord = abs(values - point.values[:, scenarios])
            is_on_chord = off_chord <= tolerances.FEASIBILITY * abs(values)
            point.is_straight[scenarios] = is_on_chord.all(0)
            point.values[:, scenarios] = values
        for point in points:
            self._remember(point)
        return points

    def _gap(self, t: float) -> tuple[int, float]:
        """Where a point belongs among the known ones, and its share of the way across that gap."""
        place = bisect.bisect_left(self._known, t, key=lambda point: point.t)
        if not 0 < place < len(self._known):
            return place, np.nan
        low = self._known[place - 1].t
        return place, (t - low) / (self._known[place].t - low)

    def _on_chords(self, t: float) -> _Point:
        place, share = self._gap(t)
        if np.isnan(share):
            size = self._sample.size
            return _Point(t, np.full((2, size), np.nan), np.zeros(size, bool))
        left, right = self._known[place - 1 : place + 1]
        values = (1 - share) * left.values + share * right.values
        return _Point(t, values, left.is_straight.copy())

    def _remember(self, point: _Point) -> None:
        if len(self._known) * self._sample.size > _REMEMBERED_ENTRIES:
            return
        place, share = self._gap(point.t)
        if not np.isnan(share):
            left = self._known[place - 1]
            if _WELL_INSIDE < share < 1 - _WELL_INSIDE:
                left.is_straight = point.is_straight
            point.is_straight = left.is_straight
        self._known.insert(place, point)

    def _theta(self, point: _Point) -> float:
        sign = leader_sign(self._view.problem)
        losses = sign * point.values[0, :, None]
        if np.isnan(losses).any():
            return np.nan
        shares = risk_weights(losses, self._sample.weights, self._view.risk)
        return float(sign * (shares * losses).sum())
