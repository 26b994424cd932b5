"""Our own problem format: one JSON object whose keys are the keywords of `Problem`."""

import json
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.text import line_error, quoted, suggestion
from jaxbilevel._model import limits
from jaxbilevel._model.arrays import as_floats, as_vector, check_choice
from jaxbilevel._model.cost_rows import as_scenarios
from jaxbilevel._model.distributions import Distribution, LogNormal, Normal, Sphere, Uniform
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.problem import ARRAY_FIELDS, KEYWORDS, Problem

FORMAT = "jaxbilevel-problem"
VERSION = 1

# The class, its required parameters and its optional ones.
_DISTRIBUTIONS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "sphere": (Sphere, (), ()),
    "normal": (Normal, ("mean",), ("std", "cov")),
    "uniform": (Uniform, ("low", "high"), ()),
    "lognormal": (LogNormal, ("median", "sigma"), ()),
}


class ProblemFile(NamedTuple):
    """A problem, with the costs that its file names, if any."""

    problem: Problem
    costs: Distribution | Float[np.ndarray, "scenarios ny"] | None = None
    weights: Float[np.ndarray, " scenarios"] | None = None


def parse_json(text: str) -> ProblemFile:
    """The problem and the costs in a JSON text."""
    _check_nesting(text)
    try:
        fields = json.loads(text, object_pairs_hook=_without_repeats, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise line_error(
            error.lineno,
            f"this is not valid JSON at column {error.colno}: {error.msg}. JSON has double quotes "
            "and null for no limit, and neither comments nor a comma before a closing bracket.",
        ) from None
    if not isinstance(fields, dict):
        raise InputError('The file must hold one JSON object, such as {"d_x": [1], "d_y": [1]}.')
    check_choice("format", fields.pop("format", FORMAT), (FORMAT,))
    _check_version(fields.pop("version", VERSION))
    _check_keys("The problem", fields, ("d_x", "d_y"), (*KEYWORDS, "costs", "format", "version"))
    costs = fields.pop("costs", None)
    problem = Problem(**fields)
    return ProblemFile(problem, *_parse_costs(costs, problem.ny))


def format_json(problem: Problem, costs: Any, weights: Any) -> str:
    """The JSON text of a problem, with one matrix row per line and no defaults."""
    fields: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    fields |= {"name": problem.name} if problem.name else {}
    fields |= {"sense": problem.sense, "x_names": problem.x_names, "y_names": problem.y_names}
    for field in ARRAY_FIELDS:
        if getattr(problem, field) is None:
            continue
        array = np.asarray(getattr(problem, field), float)
        if np.isfinite(array).any() and (field != "offset" or array):
            fields[field] = np.where(np.isinf(array), np.array(None), array).tolist()
    if any(problem.x_integer):
        fields["x_integer"] = problem.x_integer
    if costs is not None or weights is not None:
        fields["costs"] = _costs_entry(costs, weights, problem.ny)
    return _layout(fields, "") + "\n"


def _parse_costs(entry: Any, ny: int) -> tuple[Any, Any]:
    if entry is None:
        return None, None
    if isinstance(entry, str):
        entry = {"distribution": entry}
    if not isinstance(entry, dict):
        entry = {"scenarios": entry}
    if "distribution" not in entry:
        _check_keys("costs", entry, ("scenarios",), ("weights", "distribution"))
        weights = entry.get("weights")
        costs = as_scenarios(entry["scenarios"], weights, ny).costs
        return costs, None if weights is None else as_vector("weights", weights)
    check_choice("costs.distribution", entry["distribution"], tuple(_DISTRIBUTIONS))
    kind, required, optional = _DISTRIBUTIONS[entry["distribution"]]
    _check_keys("costs", entry, required, (*optional, "distribution"))
    parameters = {}
    for key in entry.keys() - {"distribution"}:
        value = as_floats(f"costs.{key}", entry[key])
        if key != "cov":
            value = value if value.ndim else np.full(ny, value)
            value = as_vector(f"costs.{key}", value, ny, "entry of d_y")
        parameters[key] = value
    return Sphere(ny) if kind is Sphere else kind(**parameters), None


def _costs_entry(costs: Any, weights: Any, ny: int) -> dict[str, Any]:
    if not isinstance(costs, Distribution):
        entry = {"scenarios": as_scenarios(costs, weights, ny).costs.tolist()}
        if weights is not None:
            entry["weights"] = as_vector("weights", weights).tolist()
        return entry
    if weights is not None:
        raise InputError("weights belong to listed scenarios. Leave them out for a distribution.")
    if costs.ny != ny:
        raise InputError(f"costs is {costs!r}, but the problem has ny={ny}. Make them agree.")
    for name, (kind, required, optional) in _DISTRIBUTIONS.items():
        if type(costs) is kind:
            values = {key: getattr(costs, key) for key in required + optional}
            listed = {key: value.tolist() for key, value in values.items() if value is not None}
            return {"distribution": name} | listed
    raise InputError(f"A file cannot name the distribution {costs!r}. Save a sample of it.")


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict):
        entries = (f'{inner}"{key}": {_layout(entry, inner)}' for key, entry in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    if isinstance(value, list) and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + _layout(row, inner) for row in value) + f"\n{indent}]"
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return text.encode(errors="backslashreplace").decode()


def _check_nesting(text: str) -> None:
    depth = 0
    for token in re.finditer(r'"(?:[^"\\]++|\\.)*+"?|([\[{])|([\]}])', text):
        depth += bool(token[1]) - bool(token[2])
        if depth > limits.MAX_NESTING:
            raise SizeLimitError(
                f"The brackets nest more than {limits.MAX_NESTING} deep, which is the limit. "
                "Write each matrix as a list of rows."
            )


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 16 else float(digits)  # long ones would be object arrays


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise InputError(f"The key {quoted(key)} appears {count} times. Keep one.")
    return dict(pairs)


def _check_version(version: Any) -> None:
    if type(version) not in (int, float) or not version >= 1:
        raise InputError(f"version must be the number {VERSION}, not {version!r}.")
    if version > VERSION:
        raise InputError(
            f"The file has format version {version}, but this jaxbilevel reads version {VERSION}. "
            "Upgrade jaxbilevel."
        )


def _check_keys(
    owner: str, fields: dict[str, Any], required: Collection[str], optional: Collection[str]
) -> None:
    known = list(dict.fromkeys([*required, *optional]))
    for key in fields:
        if key not in known:
            remedy = suggestion(key, known) or f" The keys are {', '.join(known)}."
            raise InputError(f"{owner} has the unknown key {quoted(key)}.{remedy}")
    for key in required:
        if key not in fields:
            raise InputError(f"{owner} lacks the key {key!r}. Add it.")
