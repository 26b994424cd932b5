"""The sizes and the structure of a problem, as `info` shows them. No matrix is made dense."""

import math

import numpy as np
from jaxtyping import Int

from jaxbilevel._cli.costs import CostSource
from jaxbilevel._cli.report import Line, count, number
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._lp import highs
from jaxbilevel._model.errors import InfeasibleError
from jaxbilevel._model.matrices import is_sparse
from jaxbilevel._model.problem import (
    MATRIX_FIELDS,
    PRICE_FIELDS,
    Problem,
    is_coupling,
    leader_sign,
    stored,
)
from jaxbilevel._model.scenarios import RANKS, Scenarios
from jaxbilevel._model.text import listed
from jaxbilevel._presolve.joint import joint_program
from jaxbilevel._presolve.relaxation import high_point_value
from jaxbilevel._presolve.system import infeasible

_FEW_BLOCKS = 500
_PRICE_TERMS = {
    "C": "x in the follower's cost",
    "Q": "x times y",
    "R": "prices times y",
    "d_price": "prices in the leader's objective",
}


def describe(
    name: str, p: Problem, source: CostSource, is_default: bool
) -> tuple[dict[str, object], list[Line]]:
    """The JSON fields and the lines of the report."""
    n_follower_rows = len(p.b) + len(p.b_eq)
    n_leader_rows = len(p.b_leader) + len(p.b_leader_eq)
    n_coupling_rows = int(is_coupling(p).sum())
    n_nonzeros = sum(_count_nonzeros(p, field) for field in MATRIX_FIELDS)
    block_sizes = _block_sizes(p)
    random = _random_entries(p, source)
    value, value_text = _high_point(p, source, len(block_sizes))
    terms = _price_terms(p, source)
    fields: dict[str, object] = {
        "problem": name,
        "sense": p.sense,
        "follower_sense": p.follower_sense,
        "nx": p.nx,
        "ny": p.ny,
        "x_names": p.x_names,
        "y_names": p.y_names,
        "n_integer_variables": sum(p.x_integer),
        "n_follower_rows": n_follower_rows,
        "n_leader_rows": n_leader_rows,
        "n_equality_rows": len(p.b_eq) + len(p.b_leader_eq),
        "n_coupling_rows": n_coupling_rows,
        "n_nonzeros": n_nonzeros,
        "price_terms": terms,
        "n_blocks": len(block_sizes),
        "largest_block": int(block_sizes.max()),
        "costs": source.description,
        "random": random,
        "high_point_value": value,
    }
    leader = (
        f"{count(p.nx, 'variable')} ({sum(p.x_integer):,} integer), "
        f"{count(n_leader_rows, 'row')} ({len(p.b_leader_eq):,} equality, "
        f"{n_coupling_rows:,} coupling); {p.sense}imises"
    )
    follower = (
        f"{count(p.ny, 'variable')}, {count(n_follower_rows, 'row')} ({len(p.b_eq):,} equality); "
        f"{p.follower_sense}imises; {'no' if p.c is None else 'has a'} nominal cost"
    )
    blocks = f"{len(block_sizes):,}"
    if len(block_sizes) > 1:
        blocks += f" independent ones; the largest has {count(block_sizes.max(), 'variable')}"
    entries = ", ".join(f"{n:,} of {field}" for field, n in random.items())
    described = "; ".join(
        f"{field} ({_PRICE_TERMS[field]}, {count(n, 'non-zero')})" for field, n in terms.items()
    )
    lines = [
        ("Problem", name),
        ("Leader", leader),
        ("Follower", follower),
        *([("Price terms", described)] if terms else []),
        ("Non-zeros", f"{n_nonzeros:,}"),
        ("Blocks", blocks),
        *source.lines("Default costs" if is_default else "Costs"),
        ("Random entries", entries or "none"),
        ("High-point value", value_text),
    ]
    return fields, lines


def _count_nonzeros(problem: Problem, field: str) -> int:
    matrix = stored(problem, field)
    if matrix is None:
        return 0
    return int(matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix))


def _price_terms(problem: Problem, source: CostSource) -> dict[str, int]:
    """The non-zeros of each price term that the problem or its scenarios have."""
    counts = {field: _count_nonzeros(problem, field) for field in PRICE_FIELDS}
    if (d_price := getattr(source.costs, "d_price", None)) is not None:
        by_scenario = np.reshape(d_price, (-1, len(problem.b) + len(problem.b_eq)))
        counts["d_price"] = int(by_scenario.any(0).sum())
    return {field: n for field, n in counts.items() if n}


def _block_sizes(problem: Problem) -> Int[np.ndarray, " blocks"]:
    """The number of variables in each set that no row of the follower ties to another."""
    row, column = stored(problem, "B").nonzero()
    row_eq, column_eq = stored(problem, "B_eq").nonzero()
    shape = (len(problem.b) + len(problem.b_eq), problem.ny)
    rows = np.concatenate([row, len(problem.b) + row_eq])
    return np.bincount(find_blocks(rows, np.concatenate([column, column_eq]), shape).of_column)


def _random_entries(problem: Problem, source: CostSource) -> dict[str, int]:
    """How many entries of each array differ between the scenarios. A distribution draws all."""
    if source.is_random:
        return {"c": problem.ny}
    arrays = vars(source.costs) if isinstance(source.costs, Scenarios) else {"c": source.costs}
    counts = {}
    for field, rank in RANKS.items():
        array = arrays.get(field)
        if isinstance(array, np.ndarray) and array.ndim > rank:
            counts[field] = int((array != array[0]).any(0).sum())
    return {field: n for field, n in counts.items() if n}


def _high_point(problem: Problem, source: CostSource, n_blocks: int) -> tuple[float, str]:
    """The value and its text. It bounds the optimum only if nothing but the costs is random."""
    if terms := [field for field in _price_terms(problem, source) if field != "C"]:
        return math.nan, f"none: the LP in x and y cannot hold {listed(terms)}"
    if problem.d_price is not None:  # the scenarios have replaced it by zeros
        problem = problem.replace(d_price=None)
    scenarios = source.costs
    has_other_data = source.changes_polyhedron or getattr(scenarios, "d_y", None) is not None
    basis = " with the problem's own data, not the scenarios'" if has_other_data else ""
    try:
        value = high_point_value(problem) if n_blocks <= _FEW_BLOCKS else _as_one_lp(problem)
    except InfeasibleError:
        if not source.changes_polyhedron:
            raise
        return math.nan, f"infeasible{basis}"
    if not math.isfinite(value):
        return value, f"unbounded{basis}"
    return value, f"{number(value)} (the leader's optimum if it also chose y){basis}"


def _as_one_lp(problem: Problem) -> float:
    """The high-point value without the presolve, which takes its time over each block."""
    sign = leader_sign(problem)
    cost = sign * np.concatenate([problem.d_x, problem.d_y])
    found = joint_program(problem, presolve=True).minimise(cost)
    if found.verdict is highs.Verdict.INFEASIBLE:
        raise infeasible()
    if found.verdict is highs.Verdict.UNBOUNDED:
        return -sign * math.inf
    return float(problem.offset + sign * found.value)
