"""The simplex method in exact arithmetic, for small LPs that are solved again and again.

    minimise cost·z   subject to   lower ≤ (z, rows·z) ≤ upper

The n columns and the m row activities are all variables with limits. A dictionary gives each of
the m basic ones in terms of the n others, as a row of whole numbers over a denominator of its own.
A pivot so leaves alone every row that does not hold the entering variable, and a dictionary can
share rows with the one that it came from.

Any dictionary is a warm start. The dual simplex makes it feasible, for a cost from which the
reduced costs of the wrong sign are left out. The primal simplex then brings those back. Both
change to Bland's rule while they stall, so neither cycles.
"""

import math
import operator
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._model import clock

Rational: TypeAlias = int | Fraction
_Row: TypeAlias = list[int]
"""A coefficient for each nonbasic variable, and last their positive denominator."""

_STALLED_PIVOTS = 12


class Vertex(NamedTuple):
    """How an LP ended. Without an optimum the arrays are empty."""

    verdict: Verdict
    values: Shaped[np.ndarray, " n+m"] = np.zeros(0)
    """The columns, and then the activities of the rows."""
    multipliers: Shaped[np.ndarray, " n+m"] = np.zeros(0)
    """Positive at a lower limit and negative at an upper one, up to a common positive factor."""


class Dictionary(NamedTuple):
    """A basis, from which a later solve can start."""

    rows: list[_Row]
    basic: list[int]
    nonbasic: list[int]
    at_upper: list[bool]
    """For each nonbasic variable, the limit to prefer where its reduced cost is zero."""


class RationalProgram:
    """LPs that share their rows. Numbers are `int` or `Fraction`; a limit may be `math.inf`."""

    def __init__(self, rows: Shaped[np.ndarray, "m n"]) -> None:
        m, n = rows.shape
        whole_rows = [_over_one_denominator(row) for row in rows.tolist()]
        self._last = Dictionary(whole_rows, list(range(n, n + m)), list(range(n)), [False] * n)

    def basis(self) -> Dictionary:
        """Where the last solve ended."""
        return self._last

    def start_from(self, basis: Dictionary) -> None:
        """Let the next solve start from this basis, and not from the last."""
        self._last = basis

    def minimise(
        self,
        cost: Shaped[np.ndarray, " n"],
        lower: Shaped[np.ndarray, " n+m"],
        upper: Shaped[np.ndarray, " n+m"],
    ) -> Vertex:
        """Solve for this cost and these limits."""
        clock.check_time()
        simplex = _Simplex(self._last, cost.tolist(), lower.tolist(), upper.tolist())
        verdict = simplex.run()
        self._last = simplex.dictionary()
        return simplex.vertex() if verdict is Verdict.OPTIMAL else Vertex(verdict)


class _Simplex:
    """One solve. All values are multiplied by `unit`, which makes the limits whole numbers."""

    def __init__(
        self, start: Dictionary, cost: list[Rational], lower: list[Rational], upper: list[Rational]
    ) -> None:
        self.rows = list(start.rows)
        self.basic = list(start.basic)
        self.nonbasic = list(start.nonbasic)
        finite = (limit for limit in lower + upper if not isinstance(limit, float))
        self.unit = math.lcm(*(limit.denominator for limit in finite))
        self.lower = self._whole(lower)
        self.upper = self._whole(upper)
        # The true reduced costs come first. The dual simplex adds its own while it runs.
        self.costs = [self._reduced(cost)]
        self.point = [self._resting_value(j, side) for j, side in enumerate(start.at_upper)]
        self.numerators = [self._numerator(row) for row in self.rows]

    def run(self) -> Verdict:
        for low, high in zip(self.lower, self.upper, strict=True):
            if low is not None and high is not None and low > high:
                return Verdict.INFEASIBLE
        return self._primal() if self._dual() else Verdict.INFEASIBLE

    def dictionary(self) -> Dictionary:
        at_upper = [self.upper[k] == v for k, v in zip(self.nonbasic, self.point, strict=True)]
        return Dictionary(self.rows, self.basic, self.nonbasic, at_upper)

    def vertex(self) -> Vertex:
        values = np.zeros(len(self.lower), object)
        multipliers = np.zeros(len(self.lower), object)
        for j, variable in enumerate(self.nonbasic):
            values[variable] = _ratio(self.point[j], self.unit)
            multipliers[variable] = self.costs[0][j]
        for i, variable in enumerate(self.basic):
            values[variable] = _ratio(self.numerators[i], self.rows[i][-1] * self.unit)
        return Vertex(Verdict.OPTIMAL, values, multipliers)

    def _whole(self, limits: list[Rational]) -> list[int | None]:
        return [
            None if isinstance(limit, float) else limit.numerator * (self.unit // limit.denominator)
            for limit in limits
        ]

    def _reduced(self, cost: list[Rational]) -> _Row:
        """The cost in terms of the nonbasic variables, up to a positive factor."""
        whole = _over_one_denominator(cost)[:-1] + [0] * len(self.rows)
        used = [(whole[k], row) for k, row in zip(self.basic, self.rows, strict=True) if whole[k]]
        common = math.lcm(*(row[-1] for _, row in used))
        reduced = [whole[k] * common for k in self.nonbasic]
        for coefficient, row in used:
            clock.check_time()
            factor = coefficient * (common // row[-1])
            reduced = [total + factor * entry for total, entry in zip(reduced, row, strict=False)]
        return [*reduced, common]

    def _resting_value(self, j: int, at_upper: bool) -> int:
        """The limit that the reduced cost asks for, or else the other one, or else zero."""
        low = self.lower[self.nonbasic[j]]
        high = self.upper[self.nonbasic[j]]
        reduced = self.costs[0][j]
        if high is not None and (low is None or reduced < 0 or (reduced == 0 and at_upper)):
            return high
        return 0 if low is None else low

    def _numerator(self, row: _Row) -> int:
        return sum(map(operator.mul, row, self.point))

    def _can_move(self, j: int, direction: int) -> bool:
        limits = self.upper if direction > 0 else self.lower
        return self.point[j] != limits[self.nonbasic[j]]

    def _improving(self) -> list[int]:
        reduced = self.costs[0][:-1]
        return [j for j, entry in enumerate(reduced) if entry and self._can_move(j, -entry)]

    def _dual(self) -> bool:
        """Pivot until all limits hold. False if they cannot."""
        if wrong_signs := self._improving():
            self.costs.append(list(self.costs[0]))
            for j in wrong_signs:
                self.costs[1][j] = 0
        stalled = 0
        while violated := self._violated():
            bland = stalled > _STALLED_PIVOTS
            if bland:
                i, shortfall, limit = min(violated, key=lambda found: self.basic[found[0]])
            else:
                i, shortfall, limit = max(violated, key=self._distance_in_bits)
            entering = self._dual_ratio_test(self.rows[i], 1 if shortfall > 0 else -1)
            if entering is None:
                return False
            stalled = 0 if self.costs[-1][entering] else stalled + 1
            self._pivot(i, entering, limit)
        del self.costs[1:]
        return True

    def _violated(self) -> list[tuple[int, int, int]]:
        """The row, the numerator of the change that it needs, and the limit, of each violation."""
        found = []
        for i, variable in enumerate(self.basic):
            low = self.lower[variable]
            high = self.upper[variable]
            denominator = self.rows[i][-1]
            if low is not None and low * denominator > self.numerators[i]:
                found.append((i, low * denominator - self.numerators[i], low))
            elif high is not None and high * denominator < self.numerators[i]:
                found.append((i, high * denominator - self.numerators[i], high))
        return found

    def _distance_in_bits(self, violation: tuple[int, int, int]) -> int:
        i, shortfall, _ = violation
        return shortfall.bit_length() - max(map(int.bit_length, self.rows[i]))

    def _dual_ratio_test(self, row: _Row, direction: int) -> int | None:
        """The variable that moves this row at the least cost; of equals, the first."""
        reduced = self.costs[-1]
        best = None
        for j, entry in enumerate(row[:-1]):
            if not entry or not self._can_move(j, entry * direction):
                continue
            if best is not None:
                excess = abs(reduced[j] * row[best]) - abs(reduced[best] * entry)
                if excess > 0 or (excess == 0 and self.nonbasic[j] > self.nonbasic[best]):
                    continue
            best = j
        return best

    def _primal(self) -> Verdict:
        stalled = 0
        while improving := self._improving():
            if stalled > _STALLED_PIVOTS:
                j = min(improving, key=self.nonbasic.__getitem__)
            else:
                j = max(improving, key=lambda column: abs(self.costs[0][column]))
            blockers = self._blockers(j, -1 if self.costs[0][j] > 0 else 1)
            if not blockers:
                return Verdict.UNBOUNDED
            step, _, i, limit = min(blockers)
            stalled = 0 if step else stalled + 1
            if i is None:
                self.point[j] = limit
                self.numerators = [self._numerator(row) for row in self.rows]
            else:
                self._pivot(i, j, limit)
        return Verdict.OPTIMAL

    def _blockers(self, j: int, direction: int) -> list[tuple[Rational, int, int | None, int]]:
        """The step, variable, row and limit of all that stop a move. The mover has no row."""
        found: list[tuple[Rational, int, int | None, int]] = []
        limit = (self.upper if direction > 0 else self.lower)[self.nonbasic[j]]
        if limit is not None:
            found.append((abs(limit - self.point[j]), self.nonbasic[j], None, limit))
        for i, row in enumerate(self.rows):
            rate = row[j] * direction
            limit = (self.upper if rate > 0 else self.lower)[self.basic[i]]
            if rate and limit is not None:
                step = _ratio(limit * row[-1] - self.numerators[i], rate)
                found.append((step, self.basic[i], i, limit))
        return found

    def _pivot(self, i: int, j: int, limit: int) -> None:
        """Exchange the basic variable of row i, which goes to `limit`, for the nonbasic j."""
        old = self.rows[i]
        sign = 1 if old[j] > 0 else -1
        solved = [-sign * entry for entry in old]
        solved[j] = sign * old[-1]
        solved[-1] = sign * old[j]
        self.basic[i], self.nonbasic[j] = self.nonbasic[j], self.basic[i]
        self.point[j] = limit
        for k, row in enumerate(self.rows):
            if row[j]:
                clock.check_time()  # with long numbers, one pivot can take seconds
                self.rows[k] = solved if k == i else _substituted(row, j, solved)
                self.numerators[k] = self._numerator(self.rows[k])
        self.costs = [_substituted(row, j, solved) if row[j] else row for row in self.costs]


def _substituted(row: _Row, j: int, solved: _Row) -> _Row:
    """The row with `solved` in place of its variable j, in lowest terms."""
    shared = math.gcd(row[j], solved[-1])
    factor = row[j] // shared
    denominator = solved[-1] // shared
    new = [denominator * own + factor * other for own, other in zip(row, solved, strict=True)]
    new[j] = factor * solved[j]
    new[-1] = denominator * row[-1]
    divisor = math.gcd(*new)
    return new if divisor == 1 else [entry // divisor for entry in new]


def _over_one_denominator(numbers: Iterable[Rational]) -> _Row:
    clock.check_time()
    pairs = [number.as_integer_ratio() for number in numbers]
    common = math.lcm(*(denominator for _, denominator in pairs))
    return [*(numerator * (common // denominator) for numerator, denominator in pairs), common]


def _ratio(numerator: int, denominator: int) -> Rational:
    """A whole quotient stays an `int`, with which later sums are many times faster."""
    quotient, remainder = divmod(numerator, denominator)
    return Fraction(numerator, denominator) if remainder else quotient
