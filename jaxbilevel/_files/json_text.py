"""JSON as text: strict parsing with messages that say where, and a layout that people can read."""

import json
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, TypeAlias

from jaxbilevel._files.text import line_error, quoted, suggestion
from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError, SizeLimitError

Json: TypeAlias = Any
"""A JSON value that has not been checked."""


def parse_value(text: str) -> Json:
    """The value in a JSON text, in which no object repeats a key."""
    _check_nesting(text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise line_error(
            error.lineno,
            f"this is not valid JSON at column {error.colno}: {error.msg}. JSON has double quotes "
            "and null for no limit, and neither comments nor a comma before a closing bracket.",
        ) from None


def format_value(value: Json, indent: str = "") -> str:
    """JSON text with one key, or one row of a matrix, per line."""
    inner = indent + "  "
    if isinstance(value, dict):
        entries = (f'{inner}"{key}": {format_value(entry, inner)}' for key, entry in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        rows = (inner + format_value(row, inner) for row in value)
        return "[\n" + ",\n".join(rows) + f"\n{indent}]"
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return text.encode(errors="backslashreplace").decode()


def check_keys(
    owner: str, fields: dict[str, Json], required: Collection[str], optional: Collection[str]
) -> None:
    """Refuse an object with an unknown key, or without a required one."""
    known = list(dict.fromkeys([*required, *optional]))
    for key in fields:
        if key not in known:
            remedy = suggestion(key, known) or f" The keys are {', '.join(known)}."
            raise InputError(f"{owner} has the unknown key {quoted(key)}.{remedy}")
    for key in required:
        if key not in fields:
            raise InputError(f"{owner} lacks the key {key!r}. Add it.")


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


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise InputError(f"The key {quoted(key)} appears {count} times. Keep one.")
    return dict(pairs)
