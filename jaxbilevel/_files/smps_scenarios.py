"""From the random numbers of an SMPS core model to the scenarios of its bilevel problem."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxbilevel._data.entries import Entry, assemble
from jaxbilevel._files.levels import Levels, row_blocks
from jaxbilevel._files.linear_program import as_limits
from jaxbilevel._files.mps_reader import MpsModel, row_limits
from jaxbilevel._files.smps_stoch import Realisations, Target
from jaxbilevel._files.text import line_error, quoted
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.scenarios import Scenarios

_Values = Float[np.ndarray, " scenarios"]


def to_scenarios(
    problem: Problem, core: MpsModel, follower: Levels, realisations: Realisations
) -> Scenarios:
    """The scenarios of `problem`, which is the core model split into its levels."""
    translation = _Translation(core, follower, realisations)
    columns = dict(translation.entries())
    weights = realisations.weights
    values = np.array(list(columns.values())).reshape(len(columns), len(weights))
    return assemble(problem, list(columns), values.T, weights)


class _Translation:
    def __init__(self, core: MpsModel, follower: Levels, realisations: Realisations) -> None:
        self._core = core
        self._follower = follower
        self._lines = realisations.first_lines
        self._nx = int((~follower.columns).sum())  # the leader's columns come first
        matrix = core.program.matrix
        wanted = np.isin(matrix.row, [t.row for t in self._lines if t.kind == "coefficient"])
        positions = zip(matrix.row[wanted].tolist(), matrix.column[wanted].tolist(), strict=True)
        self._coefficients = dict(zip(positions, matrix.value[wanted].tolist(), strict=True))
        # Each row of the follower became one equality, or up to two inequalities.
        self._places: dict[int, list[tuple[str, int, float]]] = {}
        blocks = row_blocks(core.program, follower)
        for suffix in ("", "_eq"):
            for place, (row, sign) in enumerate(zip(*blocks[suffix], strict=True)):
                self._places.setdefault(int(row), []).append((suffix, place, sign))
        # Files often restate numbers that cannot be random, with the value that they have anyway.
        self._random: dict[Target, _Values] = {}
        for target, values in zip(self._lines, realisations.values.T, strict=True):
            own = self._core_value(target)
            if target.kind in ("lower", "upper"):
                values = as_limits(values)
            if (~np.isnan(values) & (values != own)).any():
                self._random[target] = np.where(np.isnan(values), own, values)

    def entries(self) -> Iterator[tuple[Entry, _Values]]:
        """Each random entry of the problem, with its values."""
        for target, values in self._random.items():
            self._check_allowed(target)
            if target.kind == "coefficient":
                for suffix, place, sign in self._places.get(target.row, []):
                    yield Entry(f"A{suffix}", (place, target.column)), sign * values + 0.0
            elif target.kind in ("rhs", "range"):
                yield from self._limits(target)
            elif target.kind == "cost":
                yield Entry("d_y", (target.column - self._nx,)), values
            else:
                side = int(target.kind == "upper")
                yield Entry("y_bounds", (target.column - self._nx, side)), values

    def _core_value(self, target: Target) -> float:
        program = self._core.program
        if target.kind == "coefficient":
            return self._coefficients.get((target.row, target.column), 0.0)
        if target.kind == "offset":
            return -program.offset
        if target.kind in ("rhs", "range"):
            return (self._core.rhs if target.kind == "rhs" else self._core.ranges)[target.row]
        return getattr(program, target.kind)[target.column]

    def _limits(self, target: Target) -> Iterator[tuple[Entry, _Values]]:
        """The entries of b or b_eq that a row's right-hand side and range decide together."""
        rhs, ranges = (
            self._random.get(part, np.full_like(self._random[target], self._core_value(part)))
            for part in (Target("rhs", target.row), Target("range", target.row))
        )
        lower, upper = row_limits(self._core.row_types[target.row], rhs, ranges)
        program = self._core.program
        places = self._places.get(target.row, [])
        is_equality = any(suffix == "_eq" for suffix, _, _ in places)
        keeps_form = (
            (np.isfinite(lower) == np.isfinite(program.row_lower[target.row]))
            & (np.isfinite(upper) == np.isfinite(program.row_upper[target.row]))
            & ((lower == upper) | (not is_equality))
        )
        if not keeps_form.all():
            width = Target("range", target.row)
            raise self._refusal(
                width if width in self._random else target,
                f"the row {quoted(program.row_names[target.row])} gains or loses a limit. Give it "
                "the same kinds of limits in the core model as in every scenario.",
            )
        for suffix, place, sign in places:
            yield Entry(f"b{suffix}", (place,)), upper if sign > 0 else 0.0 - lower

    def _check_allowed(self, target: Target) -> None:
        program = self._core.program
        row = quoted(program.row_names[target.row]) if target.row >= 0 else ""
        column = quoted(program.column_names[target.column]) if target.column >= 0 else ""
        if row and not self._follower.rows[target.row]:
            reason = f"the leader's row {row} cannot be random. Move it to the second period."
        elif target.kind == "offset":
            reason = "the objective's constant cannot be random. Put its mean in the core model."
        elif target.kind == "coefficient" and target.column >= self._nx:
            reason = (
                f"the coefficient of the follower's {column} in {row} cannot be random, since all "
                "scenarios share the matrix B. Only those of the leader's columns can."
            )
        elif target.kind in ("cost", "lower", "upper") and target.column < self._nx:
            number = "cost" if target.kind == "cost" else f"{target.kind} bound"
            reason = (
                f"the {number} of the leader's {column} cannot be random, since it is set "
                "beforehand. Give it one value, in the core model."
            )
        else:
            return
        raise self._refusal(target, reason)

    def _refusal(self, target: Target, reason: str) -> InputError:
        return line_error(self._lines[target], reason)
