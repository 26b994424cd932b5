"""The stochastic linear bilevel problem."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._model.arrays import (
    Array,
    as_bounds,
    as_matrix,
    as_vector,
    check_choice,
    check_range,
    is_traced,
    namespace,
)
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_problem_size

ARRAY_FIELDS = (
    *("d_x", "d_y", "A", "B", "b", "A_eq", "B_eq", "b_eq"),
    *("A_leader", "B_leader", "b_leader", "A_leader_eq", "b_leader_eq"),
    *("x_bounds", "y_bounds", "offset", "c"),
)
KEYWORDS = (*ARRAY_FIELDS, "sense", "name", "x_names", "y_names", "x_integer")


@dataclasses.dataclass(frozen=True)
class _Static:
    """What JAX does not trace. The name is not compared, so a new one compiles nothing."""

    sense: str
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    x_integer: tuple[bool, ...]
    _boxed: frozenset[tuple[str, int, int]]
    name: str = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """A leader picks x, and a follower answers with an LP whose cost c is random.

        minimise over x    offset + d_x·x + E[d_y·y(x, c)]
        subject to         A_leader x + B_leader y(x, c) ≤ b_leader  in every scenario,
                           A_leader_eq x = b_leader_eq,  x within x_bounds
        where y(x, c)      minimises c·y subject to  A x + B y ≤ b,  A_eq x + B_eq y = b_eq,
                           y within y_bounds

    Arrays may be lists, or NumPy, JAX or SciPy sparse arrays; a missing matrix is zero. A problem
    is an immutable pytree and may be built from traced arrays, whose values are not checked.

    Args:
        x_bounds: One `(low, high)` for all variables or one pair each, with `None` for no limit.
            **Variables are free by default**, unlike those of `scipy.optimize.linprog`.
        y_bounds: The same for the follower.
        sense: Whether the leader minimises or maximises. The follower always minimises.
        c: A nominal follower cost.
        x_integer: One flag per leader variable.
    """

    d_x: Float[Any, " nx"]
    d_y: Float[Any, " ny"]
    A: Float[Any, "m nx"]
    B: Float[Any, "m ny"]
    b: Float[Any, " m"]
    A_eq: Float[Any, "m_eq nx"]
    B_eq: Float[Any, "m_eq ny"]
    b_eq: Float[Any, " m_eq"]
    A_leader: Float[Any, "m_leader nx"]
    B_leader: Float[Any, "m_leader ny"] | None
    b_leader: Float[Any, " m_leader"]
    A_leader_eq: Float[Any, "m_leader_eq nx"]
    b_leader_eq: Float[Any, " m_leader_eq"]
    x_bounds: Float[Any, "nx 2"]
    y_bounds: Float[Any, "ny 2"]
    offset: Float[Any, ""]
    c: Float[Any, " ny"] | None
    sense: Literal["min", "max"]
    name: str
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    x_integer: tuple[bool, ...]
    _boxed: frozenset[tuple[str, int, int]]  # (field, variable, side) of what `with_box` added

    def __init__(
        self,
        *,
        d_x: Any,
        d_y: Any,
        A: Any = None,
        B: Any = None,
        b: Any = None,
        A_eq: Any = None,
        B_eq: Any = None,
        b_eq: Any = None,
        A_leader: Any = None,
        B_leader: Any = None,
        b_leader: Any = None,
        A_leader_eq: Any = None,
        b_leader_eq: Any = None,
        x_bounds: Any = None,
        y_bounds: Any = None,
        sense: Literal["min", "max"] = "min",
        offset: Any = 0.0,
        c: Any = None,
        name: str | None = None,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
        x_integer: Any = None,
    ) -> None:
        fields: dict[str, Any] = {"d_x": as_vector("d_x", d_x), "d_y": as_vector("d_y", d_y)}
        for field, vector in fields.items():
            if vector.size == 0:
                raise InputError(f"{field} is empty. Each level needs at least one variable.")
        nx, ny = fields["d_x"].size, fields["d_y"].size
        blocks = {
            "b": (b, {"A": A, "B": B}),
            "b_eq": (b_eq, {"A_eq": A_eq, "B_eq": B_eq}),
            "b_leader": (b_leader, {"A_leader": A_leader, "B_leader": B_leader}),
            "b_leader_eq": (b_leader_eq, {"A_leader_eq": A_leader_eq}),
        }
        for rhs, (vector, _) in blocks.items():
            fields[rhs] = as_vector(rhs, [] if vector is None else vector)
        check_problem_size(nx + ny, sum(fields[rhs].size for rhs in blocks))
        for rhs, (_, matrices) in blocks.items():
            if fields[rhs].size and all(matrix is None for matrix in matrices.values()):
                raise InputError(f"{rhs} is given without {' or '.join(matrices)}. Add its rows.")
            for field, matrix in matrices.items():
                if blocks[rhs][0] is None and matrix is not None and _has_entries(matrix):
                    raise InputError(f"{field} is given without {rhs}. Add one limit per row.")
                cost = "d_x" if field.startswith("A") else "d_y"
                shape = (fields[rhs].size, fields[cost].size)
                fields[field] = as_matrix(field, matrix, shape, rhs, cost)
        if not is_traced(fields["B_leader"]) and not fields["B_leader"].any():
            fields["B_leader"] = None
        check_choice("sense", sense, ("min", "max"))
        if not isinstance(name, str | None):
            raise InputError(f"name must be text, not {name!r}.")
        vars(self).update(
            fields,
            x_bounds=as_bounds("x_bounds", x_bounds, nx),
            y_bounds=as_bounds("y_bounds", y_bounds, ny),
            offset=as_vector("offset", offset, 1, "problem").reshape(()),
            c=None if c is None else as_vector("c", c, ny, "entry of d_y"),
            sense=sense,
            name=name or "",
            x_names=_as_names("x", x_names, nx),
            y_names=_as_names("y", y_names, ny),
            x_integer=_as_flags(x_integer, nx),
            _boxed=frozenset(),
        )

    @property
    def nx(self) -> int:
        """The number of leader variables."""
        return len(self.x_names)

    @property
    def ny(self) -> int:
        """The number of follower variables."""
        return len(self.y_names)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some keywords changed. The new values may be traced."""
        kept = {field: getattr(self, field) for field in KEYWORDS}
        for pair in (("A", "B"), ("A_eq", "B_eq"), ("A_leader", "B_leader")):
            for field, partner in (pair, pair[::-1]):
                matrix = kept[field]
                zero = matrix.size == 0 if is_traced(matrix) else not np.any(matrix)
                if zero and changes.get(partner) is not None:
                    kept[field] = None  # a zero matrix takes the rows of its new partner
        copy = Problem(**kept | changes)
        vars(copy)["_boxed"] = frozenset(mark for mark in self._boxed if mark[0] not in changes)
        return copy

    def with_box(self, box: float) -> "Problem":
        """A copy in which every missing bound is ±`box`. A solution warns if one is active."""
        check_range("box", box, 0, np.inf, strict=True)
        added, changes = set(self._boxed), {}
        for field in ("x_bounds", "y_bounds"):
            bounds = getattr(self, field)
            missing = np.isinf(bounds)
            added |= {(field, int(i), int(side)) for i, side in np.argwhere(missing)}
            changes[field] = filled = np.where(missing, [-box, box], bounds)
            if (filled[:, 0] > filled[:, 1]).any():
                raise InputError(f"box={box:g} lies inside a bound of {field}. Use a larger box.")
        copy = self.replace(**changes)
        vars(copy)["_boxed"] = frozenset(added)
        return copy

    def __setattr__(self, field: str, value: Any) -> None:
        raise AttributeError(f"A Problem is immutable. Use problem.replace({field}=...).")

    def __repr__(self) -> str:
        rows = np.size(self.b) + np.size(self.b_eq)
        return f"Problem({self.name!r}, nx={self.nx}, ny={self.ny}, {rows} follower rows)"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], _Static]:
        """Split into arrays and static settings, for JAX."""
        arrays = [(jax.tree_util.GetAttrKey(f), getattr(self, f)) for f in ARRAY_FIELDS]
        return arrays, _Static(*(getattr(self, f.name) for f in dataclasses.fields(_Static)))

    @classmethod
    def tree_unflatten(cls, static: _Static, arrays: Sequence[Any]) -> "Problem":
        """Rebuild without checks, since JAX also passes placeholders and batches."""
        problem = object.__new__(cls)
        vars(problem).update(zip(ARRAY_FIELDS, arrays, strict=True), **vars(static))
        return problem


def layout(problem: Problem) -> Any:
    """Problems with equal layouts can be stacked along a new first axis."""
    arrays, settings = jax.tree.flatten(problem)
    return settings, *(array.shape for array in arrays)


def leader_sign(problem: Problem) -> float:
    """The factor that turns the leader's objective into one to minimise."""
    return 1.0 if problem.sense == "min" else -1.0


def coupling_matrix(problem: Problem) -> Float[Array, "leader_rows ny"]:
    """`B_leader` of a problem on the host, or zeros if it has none."""
    missing = problem.B_leader is None
    return np.zeros((len(problem.b_leader), problem.ny)) if missing else problem.B_leader


def is_coupling(problem: Problem) -> Bool[Array, " leader_rows"]:
    """Which of the leader's inequalities hold a follower variable."""
    return coupling_matrix(problem).any(1)


def check_problem(problem: Any) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}. "
            "Build one with Problem(...), or read a file with load(path)."
        )


def on_host(problem: Any) -> Problem:
    """The problem with float64 NumPy arrays, wherever JAX may have put them."""
    check_problem(problem)
    if namespace(problem) is np:
        return problem
    if is_traced(problem):
        raise InputError(
            "This function works on the host and cannot take a traced Problem. Call it outside "
            "jit, vmap and grad; respond and objective work inside them."
        )
    return jax.tree.map(lambda array: np.asarray(array, np.float64), problem)


def active_box_bounds(
    problem: Problem, x: Float[Array, " nx"], y: Float[Array, "scenarios ny"], tolerance: float
) -> list[str]:
    """The names of the variables that rest on a bound added by `Problem.with_box`."""
    values = {"x_bounds": (x[None], problem.x_names), "y_bounds": (y, problem.y_names)}
    active = []
    for field, i, side in sorted(problem._boxed):
        points, names = values[field]
        if np.isclose(points[:, i], getattr(problem, field)[i, side], rtol=tolerance).any():
            active.append(names[i])
    return list(dict.fromkeys(active))


def _has_entries(matrix: Any) -> bool:
    return len(matrix) > 0 if isinstance(matrix, list | tuple) else 0 not in np.shape(matrix)


def _as_names(level: str, names: Sequence[str] | None, n: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{level}{i + 1}" for i in range(n))
    listed = list(names) if np.iterable(names) and not isinstance(names, str | dict) else []
    if len(listed) != n or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{level}_names must be a list of {n} texts, one per entry of d_{level}.")
    name, count = Counter(listed).most_common(1)[0]
    if count > 1:
        raise InputError(f"{level}_names holds {name!r} {count} times. Make the names distinct.")
    return tuple(map(str, listed))


def _as_flags(flags: Any, n: int) -> tuple[bool, ...]:
    if flags is None:
        return (False,) * n
    values = as_vector("x_integer", flags, n, "entry of d_x")
    if not np.isin(values, (0, 1)).all():
        raise InputError("x_integer must hold one true or false per variable, not indices.")
    return tuple(bool(value) for value in values)
