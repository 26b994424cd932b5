"""Our own problem format: one JSON object whose keys are the keywords of `Problem`.

Version 2 adds sparse matrices, the follower's sense and row names, the price terms, a leader with
no variable, and the key `scenarios`. A file is written as version 1 wherever that can hold it in
reasonable space.
"""

import math

import numpy as np
from jaxtyping import Int

from jaxbilevel._data.samples import as_sample, read_labels
from jaxbilevel._files.entries import Entries, entries_of
from jaxbilevel._files.json_text import Json, check_keys, format_value, parse_value
from jaxbilevel._files.problem_file import ProblemFile, holds_only_costs, with_scenarios
from jaxbilevel._model import limits
from jaxbilevel._model.arrays import ArrayLike, as_floats, as_vector, check_choice
from jaxbilevel._model.distributions import Distribution, LogNormal, Normal, Sphere, Uniform
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.matrices import Matrix, is_sparse, to_dense
from jaxbilevel._model.problem import (
    ARRAY_FIELDS,
    KEYWORDS,
    MATRIX_FIELDS,
    PRICE_FIELDS,
    Problem,
    stored,
)
from jaxbilevel._model.sample import bind
from jaxbilevel._model.scenarios import RANKS, Scenarios

FORMAT = "jaxbilevel-problem"
VERSION = 2

# The class, its required parameters and its optional ones.
_DISTRIBUTIONS: dict[str, tuple[type, tuple[str, ...], tuple[str, ...]]] = {
    "sphere": (Sphere, (), ()),
    "normal": (Normal, ("mean",), ("std", "cov")),
    "uniform": (Uniform, ("low", "high"), ()),
    "lognormal": (LogNormal, ("median", "sigma"), ()),
}
_KEYS_OF_VERSION_2 = ("follower_sense", "b_names", "b_eq_names", "scenarios", *PRICE_FIELDS)
_WRITTEN_ZEROS = 1_000_000
"""The zeros that a file spells out (5 MB) before its matrices are written as lists of entries."""


def parse_json(text: str) -> ProblemFile:
    """The problem and the random data in a JSON text."""
    fields = parse_value(text)
    if not isinstance(fields, dict):
        raise InputError('The file must hold one JSON object, such as {"d_x": [1], "d_y": [1]}.')
    check_choice("format", fields.pop("format", FORMAT), (FORMAT,))
    _check_version(fields.pop("version", VERSION))
    optional = (*KEYWORDS, "costs", "scenarios", "format", "version")
    check_keys("The problem", fields, ("d_x", "d_y"), optional)
    costs = fields.pop("costs", None)
    scenarios = fields.pop("scenarios", None)
    matrices = {key: _parse_matrix(key, fields[key]) for key in MATRIX_FIELDS if key in fields}
    problem = Problem(**fields | matrices)
    if scenarios is None:
        return _parse_costs(problem, costs)
    if costs is not None:
        raise InputError('The file has both costs and scenarios. Give the costs as "c" of those.')
    return _parse_scenarios(problem, scenarios)


def format_json(problem: Problem, costs: ArrayLike, weights: ArrayLike) -> str:
    """The JSON text of a problem, with one matrix row per line and no defaults."""
    fields: dict[str, Json] = {"name": problem.name} if problem.name else {}
    fields["sense"] = problem.sense
    if problem.follower_sense != "min":
        fields["follower_sense"] = problem.follower_sense
    for field in ("x_names", "y_names", "b_names", "b_eq_names"):
        if getattr(problem, field):
            fields[field] = getattr(problem, field)
    dense = _fits_dense(problem)
    for field in ARRAY_FIELDS:
        array = stored(problem, field)
        if field in MATRIX_FIELDS:
            fields |= _matrix_entry(problem, field, dense)
        elif array is not None and not _is_default(field, np.asarray(array, float)):
            fields[field] = _listed(array)
    if any(problem.x_integer):
        fields["x_integer"] = problem.x_integer
    if costs is not None or weights is not None:
        fields |= _random_entry(problem, costs, weights)
    is_version_1 = dense and problem.nx > 0 and fields.keys().isdisjoint(_KEYS_OF_VERSION_2)
    return format_value({"format": FORMAT, "version": 1 if is_version_1 else 2} | fields) + "\n"


def _check_version(version: Json) -> None:
    if type(version) not in (int, float) or not version >= 1:
        raise InputError(f"version must be the number 1 or {VERSION}, not {version!r}.")
    if version > VERSION:
        raise InputError(
            f"The file has format version {version}, but this jaxbilevel reads up to version "
            f"{VERSION}. Upgrade jaxbilevel."
        )


def _parse_matrix(field: str, entry: Json) -> ArrayLike:
    """A list of rows as it is, or the matrix that an object lists the entries of."""
    if not isinstance(entry, dict):
        return entry
    check_keys(field, entry, ("shape", "row", "col", "data"), ())
    value = as_vector(f"{field}.data", entry["data"])
    rows, columns = _whole_numbers(f"{field}.shape", entry["shape"], 2, "axis", 2**53).tolist()
    if rows > limits.MAX_NONZEROS or columns > limits.MAX_VARIABLES:
        raise SizeLimitError(
            f"{field} has shape ({rows:,}, {columns:,}), but the limits are "
            f"{limits.MAX_NONZEROS:,} rows and {limits.MAX_VARIABLES:,} variables. Check the shape."
        )
    row = _whole_numbers(f"{field}.row", entry["row"], len(value), "entry of data", rows)
    column = _whole_numbers(f"{field}.col", entry["col"], len(value), "entry of data", columns)
    # Entries of one position add up, as they do in the SciPy array that was probably exported.
    positions, position_of = np.unique(row * columns + column, return_inverse=True)
    row, column = np.divmod(positions, max(columns, 1))
    return Entries((rows, columns), row, column, np.bincount(position_of, value)).matrix()


def _whole_numbers(
    field: str, entry: Json, length: int, per: str, end: int
) -> Int[np.ndarray, " length"]:
    numbers = as_vector(field, entry, length, per)
    for i in np.flatnonzero((numbers < 0) | (numbers >= end) | (numbers % 1 != 0))[:1]:
        raise InputError(
            f"{field}[{i}] is {numbers[i]:g}, but it must be a whole number below {end:,}. "
            "Count from 0."
        )
    return numbers.astype(np.int64)


def _parse_costs(problem: Problem, entry: Json) -> ProblemFile:
    if entry is None:
        return ProblemFile(problem)
    if isinstance(entry, str):
        entry = {"distribution": entry}
    if not isinstance(entry, dict):
        entry = {"scenarios": entry}
    if "distribution" not in entry:
        check_keys("costs", entry, ("scenarios",), ("weights", "distribution"))
        weights = entry.get("weights")
        costs = as_sample(problem, entry["scenarios"], weights).c
        weights = None if weights is None else as_vector("weights", weights)
        return ProblemFile(problem, costs, weights)
    check_choice("costs.distribution", entry["distribution"], tuple(_DISTRIBUTIONS))
    kind, required, optional = _DISTRIBUTIONS[entry["distribution"]]
    check_keys("costs", entry, required, (*optional, "distribution"))
    parameters = {}
    for key in entry.keys() - {"distribution"}:
        value = as_floats(f"costs.{key}", entry[key])
        if key != "cov":
            value = value if value.ndim else np.full(problem.ny, value)
            value = as_vector(f"costs.{key}", value, problem.ny, "entry of d_y")
        parameters[key] = value
    return ProblemFile(problem, Sphere(problem.ny) if kind is Sphere else kind(**parameters))


def _parse_scenarios(problem: Problem, entry: Json) -> ProblemFile:
    if not isinstance(entry, dict) or not entry:
        raise InputError('scenarios must be an object of arrays, such as {"b": [[1], [2]]}.')
    check_keys("scenarios", entry, (), (*RANKS, "weights"))
    scenarios = Scenarios(**entry)
    _check_shapes(problem, scenarios)
    return with_scenarios(problem, scenarios)


def _check_shapes(problem: Problem, scenarios: Scenarios) -> None:
    """The follower's cost may be missing from a file, to be given when it is solved."""
    bind(problem.replace(c=np.zeros(problem.ny)) if problem.c is None else problem, scenarios)


def _fits_dense(problem: Problem) -> bool:
    """Whether lists of rows take reasonable space, within the limits of version 1."""
    variables = problem.nx + problem.ny
    rows = sum(len(getattr(problem, rhs)) for rhs in ("b", "b_eq", "b_leader", "b_leader_eq"))
    products = (stored(problem, field) for field in ("C", "Q", "R"))
    size = rows * variables + sum(math.prod(m.shape) for m in products if m is not None)
    if variables > limits.MAX_DENSE_VARIABLES or size > limits.MAX_DENSE_ENTRIES:
        return False
    matrices = (stored(problem, field) for field in MATRIX_FIELDS)
    nonzeros = sum(_count_nonzeros(matrix) for matrix in matrices if matrix is not None)
    # A listed entry takes about as much space as four zeros.
    return size - nonzeros <= max(_WRITTEN_ZEROS, 4 * nonzeros)


def _count_nonzeros(matrix: Matrix) -> int:
    return matrix.nnz if is_sparse(matrix) else int(np.count_nonzero(matrix))


def _matrix_entry(problem: Problem, field: str, dense: bool) -> dict[str, Json]:
    matrix = stored(problem, field)
    # The right-hand side needs some matrix beside it, even if the leader has no variable.
    is_needed = field in ("A_leader", "A_leader_eq") and matrix.shape[0] > 0
    if matrix is None or (math.prod(matrix.shape) == 0 and not is_needed):
        return {}
    if dense:
        return {field: _listed(to_dense(matrix))}
    shape, row, column, value = entries_of(matrix)
    listed = {"shape": shape, "row": row.tolist(), "col": column.tolist(), "data": value.tolist()}
    return {field: listed}


def _is_default(field: str, array: np.ndarray) -> bool:
    if field == "offset":
        return not array
    return field != "d_x" and not np.isfinite(array).any()


def _listed(array: ArrayLike) -> Json:
    """Nested lists, with null for no limit."""
    array = np.asarray(array, float)
    return np.where(np.isinf(array), np.array(None), array).tolist()


def _random_entry(problem: Problem, costs: ArrayLike, weights: ArrayLike) -> dict[str, Json]:
    if isinstance(costs, Distribution):
        if weights is not None:
            raise InputError(
                "weights belong to listed scenarios. Leave them out for a distribution."
            )
        return {"costs": _distribution_entry(costs, problem.ny)}
    costs = read_labels(problem, costs)
    if not isinstance(costs, Scenarios):
        costs = Scenarios(c=as_sample(problem, costs, weights).c)
    if weights is not None:
        if costs.weights is not None:
            raise InputError("weights is given, and the scenarios have their own. Keep one.")
        costs = costs.replace(weights=weights)
    _check_shapes(problem, costs)
    arrays = {key: _listed(array) for key, array in vars(costs).items() if array is not None}
    if holds_only_costs(costs):
        return {"costs": {"scenarios": arrays.pop("c")} | arrays}
    return {"scenarios": arrays} if arrays else {}


def _distribution_entry(costs: Distribution, ny: int) -> dict[str, Json]:
    if costs.ny != ny:
        raise InputError(f"costs is {costs!r}, but the problem has ny={ny}. Make them agree.")
    for name, (kind, required, optional) in _DISTRIBUTIONS.items():
        if type(costs) is kind:
            values = {key: getattr(costs, key) for key in required + optional}
            listed = {key: value.tolist() for key, value in values.items() if value is not None}
            return {"distribution": name} | listed
    raise InputError(f"A file cannot name the distribution {costs!r}. Save a sample of it.")
