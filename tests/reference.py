"""The reference instances, which live outside the repository."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxbilevel as jb

VARIABLE = "JAXBILEVEL_REFERENCE"
ROOT = Path(os.environ[VARIABLE]) if os.environ.get(VARIABLE) else None
needs_reference = pytest.mark.skip(reason=f"set {VARIABLE} to the folder of reference data")
if ROOT:
    needs_reference = pytest.mark.skipif(False, reason="")


def expected(folder):
    return json.loads((ROOT / "instances" / folder / "expected.json").read_text())


def cases(*folders):
    """Parameters "folder/name" for every instance, or one skipped case without the data."""
    if ROOT is None:
        return [pytest.param(None, marks=needs_reference)]
    return [f"{folder}/{name}" for folder in folders for name in expected(folder)]


def instance(case):
    """The problem, its costs and its reference answers."""
    folder, name = case.split("/")
    answers = expected(folder)[name]
    directory = ROOT / "instances" / folder
    fields = json.loads((directory / f"{name}.json").read_text())
    path = next(p for p in (directory / answers["costs"], ROOT / answers["costs"]) if p.exists())
    return jb.Problem(**fields), np.loadtxt(path, delimiter=",", ndmin=2), answers


def close_to(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=tolerance)
