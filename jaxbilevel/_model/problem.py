"""The stochastic linear bilevel problem."""

import dataclasses
import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._model.arrays import (
    Array,
    ArrayLike,
    as_bounds,
    as_vector,
    check_choice,
    check_range,
    is_traced,
    namespace,
)
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sparse_size
from jaxbilevel._model.matrices import (
    Matrix,
    Sparse,
    as_matrix,
    count_nonzeros,
    is_sparse,
    to_dense,
    used_rows,
)

PRICE_FIELDS = ("C", "Q", "R", "d_price")
"""The terms by which a leader sets prices or is paid at them. Each is None if it is zero."""

ARRAY_FIELDS = (
    *("d_x", "d_y", "A", "B", "b", "A_eq", "B_eq", "b_eq"),
    *("A_leader", "B_leader", "b_leader", "A_leader_eq", "b_leader_eq"),
    *("x_bounds", "y_bounds", "offset", "c"),
    *PRICE_FIELDS,
)
MATRIX_FIELDS = ("A", "B", "A_eq", "B_eq", "A_leader", "B_leader", "A_leader_eq", "C", "Q", "R")
KEYWORDS = (
    *(*ARRAY_FIELDS, "sense", "name", "x_names", "y_names", "x_integer"),
    *("follower_sense", "b_names", "b_eq_names"),
)

Sense = Literal["min", "max"]


@dataclasses.dataclass(frozen=True)
class _Static:
    """What JAX does not trace. The name is not compared, so a new one compiles nothing."""

    sense: str
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    x_integer: tuple[bool, ...]
    follower_sense: str
    b_names: tuple[str, ...] | None
    b_eq_names: tuple[str, ...] | None
    _boxed: frozenset[tuple[str, int, int]]
    name: str = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """A leader picks x, and a follower answers with an LP whose data are random.

        minimise over x    offset + d_x·x + E[d_y·y + xᵀQ y + d_price·p + pᵀR y]
        subject to         A_leader x + B_leader y ≤ b_leader  in every scenario,
                           A_leader_eq x = b_leader_eq,  x within x_bounds
        where y            minimises (c + C x)·y subject to  A x + B y ≤ b,
                           A_eq x + B_eq y = b_eq,  y within y_bounds
        and the prices p   are the derivative of that minimum by b, and then by b_eq

    `Scenarios` says which of `c`, `d_y`, `b`, `b_eq`, `A`, `A_eq`, `y_bounds` and `d_price` are
    random.

    Arrays may be lists, or NumPy, JAX or SciPy sparse arrays; a missing matrix is zero. A sparse
    matrix stays sparse inside, and `problem.B` and its like give it dense. A problem is an
    immutable pytree and may be built from traced arrays, whose values are not checked.

    Args:
        x_bounds: One `(low, high)` for all variables or one pair each, with `None` for no limit.
            **Variables are free by default**, unlike those of `scipy.optimize.linprog`.
        y_bounds: The same for the follower.
        sense: Whether the leader minimises or maximises.
        follower_sense: The same for the follower.
        c: A nominal follower cost.
        x_integer: One flag per leader variable.
        b_names: A name for each inequality of the follower, by which scenario tables address it
            and outcomes list its price.
        b_eq_names: The same for its equalities.
        C: `(ny, nx)`, the part of x in the follower's cost, as of a toll or a tariff.
        Q: `(nx, ny)`, the products of x and y in the leader's objective, as of revenue.
        d_price: One weight for each row's price in the leader's objective, the inequalities first.
        R: `(rows, ny)`, the products of prices and y there, as of sales at a market price.
    """

    d_x: Float[Array, " nx"]
    d_y: Float[Array, " ny"]
    A: Float[Array, "m nx"]
    B: Float[Array, "m ny"]
    b: Float[Array, " m"]
    A_eq: Float[Array, "m_eq nx"]
    B_eq: Float[Array, "m_eq ny"]
    b_eq: Float[Array, " m_eq"]
    A_leader: Float[Array, "m_leader nx"]
    B_leader: Float[Array, "m_leader ny"] | None
    b_leader: Float[Array, " m_leader"]
    A_leader_eq: Float[Array, "m_leader_eq nx"]
    b_leader_eq: Float[Array, " m_leader_eq"]
    x_bounds: Float[Array, "nx 2"]
    y_bounds: Float[Array, "ny 2"]
    offset: Float[Array, ""]
    c: Float[Array, " ny"] | None
    C: Float[Array, "ny nx"] | None
    Q: Float[Array, "nx ny"] | None
    R: Float[Array, "m+m_eq ny"] | None
    d_price: Float[Array, " m+m_eq"] | None
    sense: Sense
    name: str
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    x_integer: tuple[bool, ...]
    _boxed: frozenset[tuple[str, int, int]]  # (field, variable, side) of what `with_box` added
    # These have defaults here, so that a problem that was pickled without them still opens.
    follower_sense: Sense = "min"
    b_names: tuple[str, ...] | None = None
    b_eq_names: tuple[str, ...] | None = None
    _sparse: Mapping[str, Sparse] = MappingProxyType({})

    def __init__(
        self,
        *,
        d_x: ArrayLike,
        d_y: ArrayLike,
        A: ArrayLike = None,
        B: ArrayLike = None,
        b: ArrayLike = None,
        A_eq: ArrayLike = None,
        B_eq: ArrayLike = None,
        b_eq: ArrayLike = None,
        A_leader: ArrayLike = None,
        B_leader: ArrayLike = None,
        b_leader: ArrayLike = None,
        A_leader_eq: ArrayLike = None,
        b_leader_eq: ArrayLike = None,
        x_bounds: ArrayLike = None,
        y_bounds: ArrayLike = None,
        sense: Sense = "min",
        offset: ArrayLike = 0.0,
        c: ArrayLike = None,
        name: str | None = None,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
        x_integer: ArrayLike = None,
        follower_sense: Sense = "min",
        b_names: Sequence[str] | None = None,
        b_eq_names: Sequence[str] | None = None,
        C: ArrayLike = None,
        Q: ArrayLike = None,
        R: ArrayLike = None,
        d_price: ArrayLike = None,
    ) -> None:
        fields: dict[str, Array] = {"d_x": as_vector("d_x", d_x), "d_y": as_vector("d_y", d_y)}
        nx = fields["d_x"].size
        ny = fields["d_y"].size
        if ny == 0:
            raise InputError("d_y is empty. The follower needs at least one variable.")
        if nx == 0 and any(_has_entries(matrix) for matrix in (A, A_eq) if matrix is not None):
            raise InputError("d_x is empty, but the rows hold leader variables. Give each a cost.")
        blocks = {
            "b": (b, {"A": A, "B": B}),
            "b_eq": (b_eq, {"A_eq": A_eq, "B_eq": B_eq}),
            "b_leader": (b_leader, {"A_leader": A_leader, "B_leader": B_leader}),
            "b_leader_eq": (b_leader_eq, {"A_leader_eq": A_leader_eq}),
        }
        for rhs, (vector, _) in blocks.items():
            fields[rhs] = as_vector(rhs, [] if vector is None else vector)
        given = [matrix for _, matrices in blocks.values() for matrix in matrices.values()]
        given += [C, Q, R]
        check_sparse_size(nx + ny, sum(count_nonzeros(m) for m in given if hasattr(m, "shape")))
        for rhs, (_, matrices) in blocks.items():
            if fields[rhs].size and all(matrix is None for matrix in matrices.values()):
                raise InputError(f"{rhs} is given without {' or '.join(matrices)}. Add its rows.")
            for field, matrix in matrices.items():
                if blocks[rhs][0] is None and matrix is not None and _has_entries(matrix):
                    raise InputError(f"{field} is given without {rhs}. Add one limit per row.")
                cost = "d_x" if field.startswith("A") else "d_y"
                shape = (fields[rhs].size, fields[cost].size)
                fields[field] = as_matrix(field, matrix, shape, rhs, cost)
        fields["B_leader"] = _unless_zero(fields["B_leader"])
        fields |= _price_terms(C, Q, R, d_price, nx, ny, fields["b"].size + fields["b_eq"].size)
        sparse = {field: fields.pop(field) for field in MATRIX_FIELDS if is_sparse(fields[field])}
        check_choice("sense", sense, ("min", "max"))
        check_choice("follower_sense", follower_sense, ("min", "max"))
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
            x_names=_as_names("x_names", x_names, nx, "d_x") or _numbered("x", nx),
            y_names=_as_names("y_names", y_names, ny, "d_y") or _numbered("y", ny),
            follower_sense=follower_sense,
            b_names=_as_names("b_names", b_names, fields["b"].size, "b"),
            b_eq_names=_as_names("b_eq_names", b_eq_names, fields["b_eq"].size, "b_eq"),
            _sparse=sparse,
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

    def replace(self, **changes: ArrayLike) -> "Problem":
        """A copy with some keywords changed. The new values may be traced."""
        kept = {field: stored(self, field) for field in KEYWORDS}
        for pair in (("A", "B"), ("A_eq", "B_eq"), ("A_leader", "B_leader")):
            for field, partner in (pair, pair[::-1]):
                matrix = kept[field]
                if matrix is None:
                    continue
                zero = matrix.size == 0 if is_traced(matrix) else not used_rows(matrix).any()
                if zero and changes.get(partner) is not None:
                    kept[field] = None  # a zero matrix takes the rows of its new partner
        for rhs in changes.keys() & {"b", "b_eq"}:
            given = changes[rhs]
            if as_vector(rhs, [] if given is None else given).size != kept[rhs].size:
                kept[f"{rhs}_names"] = None  # they named other rows
                for field in ("R", "d_price"):
                    if kept[field] is not None and field not in changes:
                        raise InputError(
                            f"{rhs} changes its length, and {field} has an entry for each of the "
                            f"old rows. Give a new {field} too, or {field}=None."
                        )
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

    if not TYPE_CHECKING:  # a type checker would take every misspelt name for an attribute

        def __getattr__(self, field: str) -> Float[Array, "rows columns"]:
            """A sparse matrix is made dense when it is first asked for by name."""
            if field not in self._sparse:
                if field in PRICE_FIELDS:  # a problem that was pickled without them
                    return None
                raise AttributeError(f"'Problem' object has no attribute {field!r}")
            return vars(self).setdefault(field, to_dense(self._sparse[field], field))

    def _dense_arrays(self) -> list[Array]:
        """The arrays that are stored dense. Only these can be traced, or lie on a device."""
        arrays = (getattr(self, field) for field in ARRAY_FIELDS if field not in self._sparse)
        return [array for array in arrays if array is not None]

    def __setattr__(self, field: str, value: object) -> None:
        raise AttributeError(f"A Problem is immutable. Use problem.replace({field}=...).")

    def __repr__(self) -> str:
        rows = np.size(self.b) + np.size(self.b_eq)
        return f"Problem({self.name!r}, nx={self.nx}, ny={self.ny}, {rows} follower rows)"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], _Static]:
        """Split into arrays and static settings, for JAX."""
        arrays = [(jax.tree_util.GetAttrKey(f), getattr(self, f)) for f in ARRAY_FIELDS]
        return arrays, _Static(*(getattr(self, f.name) for f in dataclasses.fields(_Static)))

    @classmethod
    def tree_unflatten(cls, static: _Static, arrays: Sequence[Array]) -> "Problem":
        """Rebuild without checks, since JAX also passes placeholders and batches."""
        problem = object.__new__(cls)
        vars(problem).update(zip(ARRAY_FIELDS, arrays, strict=True), **vars(static))
        return problem


def stored(problem: Problem, field: str) -> Matrix:
    """A keyword of the problem as it is kept: unlike the attribute, this makes nothing dense."""
    return problem._sparse[field] if field in problem._sparse else getattr(problem, field)


def has_sparse_matrices(problem: Problem) -> bool:
    """Whether flattening the problem would make a matrix dense."""
    return bool(problem._sparse)


def layout(problem: Problem) -> Hashable:
    """Problems with equal layouts can be stacked along a new first axis."""
    settings = _Static(*(getattr(problem, field.name) for field in dataclasses.fields(_Static)))
    return settings, *(getattr(stored(problem, field), "shape", None) for field in ARRAY_FIELDS)


def follower_sign(problem: Problem) -> float:
    """The factor that turns the follower's objective into one to minimise."""
    return 1.0 if problem.follower_sense == "min" else -1.0


def row_names(problem: Problem) -> tuple[str, ...]:
    """A name for each of the follower's rows, the inequalities first: its own, or its address."""
    return (
        *(problem.b_names or (f"b[{i}]" for i in range(len(problem.b)))),
        *(problem.b_eq_names or (f"b_eq[{i}]" for i in range(len(problem.b_eq)))),
    )


def leader_sign(problem: Problem) -> float:
    """The factor that turns the leader's objective into one to minimise."""
    return 1.0 if problem.sense == "min" else -1.0


def is_coupling(problem: Problem) -> Bool[Array, " leader_rows"]:
    """Which of the leader's inequalities hold a follower variable."""
    matrix = stored(problem, "B_leader")
    return np.zeros(len(problem.b_leader), bool) if matrix is None else used_rows(matrix)


def check_problem(problem: object) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}. "
            "Build one with Problem(...), or read a file with load(path)."
        )


def on_host(problem: Problem) -> Problem:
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


def _price_terms(
    C: ArrayLike, Q: ArrayLike, R: ArrayLike, d_price: ArrayLike, nx: int, ny: int, rows: int
) -> dict[str, "Matrix | None"]:
    layouts = {
        "C": (C, (ny, nx), "d_y", "d_x"),
        "Q": (Q, (nx, ny), "d_x", "d_y"),
        "R": (R, (rows, ny), "b and then of b_eq,", "d_y"),
    }
    terms = {
        field: None if value is None else _unless_zero(as_matrix(field, value, shape, *counted))
        for field, (value, shape, *counted) in layouts.items()
    }
    if d_price is not None:
        d_price = as_vector("d_price", d_price, rows, "entry of b and then of b_eq")
        d_price = d_price if is_traced(d_price) or d_price.any() else None
    return terms | {"d_price": d_price}


def _unless_zero(matrix: Matrix) -> "Matrix | None":
    return matrix if is_traced(matrix) or used_rows(matrix).any() else None


def _has_entries(matrix: ArrayLike) -> bool:
    if isinstance(matrix, list | tuple):
        return any(not isinstance(row, list | tuple) or len(row) for row in matrix)
    return math.prod(np.shape(matrix)) > 0


def _numbered(level: str, n: int) -> tuple[str, ...]:
    return tuple(f"{level}{i + 1}" for i in range(n))


def _as_names(field: str, names: Sequence[str] | None, n: int, per: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = list(names) if np.iterable(names) and not isinstance(names, str | dict) else []
    if len(listed) != n or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{field} must be a list of {n} texts, one per entry of {per}.")
    for name, count in Counter(listed).most_common(1):
        if count > 1:
            raise InputError(f"{field} holds {name!r} {count} times. Make the names distinct.")
    return tuple(map(str, listed)) or None


def _as_flags(flags: ArrayLike, n: int) -> tuple[bool, ...]:
    if flags is None:
        return (False,) * n
    values = as_vector("x_integer", flags, n, "entry of d_x")
    if not np.isin(values, (0, 1)).all():
        raise InputError("x_integer must hold one true or false per variable, not indices.")
    return tuple(bool(value) for value in values)
