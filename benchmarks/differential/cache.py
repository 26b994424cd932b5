"""Keeps the oracle's answers in a JSON file, under a digest of each case's data."""

import hashlib
import json
from fractions import Fraction
from pathlib import Path

from benchmarks.differential.case import Case
from benchmarks.differential.oracle import Answer


def digest(case: Case) -> str:
    """A key that changes with any number or option of the case."""
    text = json.dumps([case.problem_json(), case.options_json()])
    return hashlib.sha256(text.encode()).hexdigest()


def load(path: Path) -> dict[str, Answer]:
    """The answers in a file, or none if it does not exist."""
    entries = json.loads(path.read_text()) if path.exists() else {}
    return {
        key: Answer(tuple(statuses))
        if value is None
        else Answer(tuple(statuses), Fraction(value), tuple(map(Fraction, x)))
        for key, (statuses, value, x) in entries.items()
    }


def save(path: Path, answers: dict[str, Answer]) -> None:
    """Replace the file in one step."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps(answers, default=str))
    partial.replace(path)
