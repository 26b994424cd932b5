"""A damaged file gives our own error or a valid result, and nothing else."""

import gzip
import random
import re

import numpy as np
import openpyxl
import pytest
from files.samples import DIALECTS, JULIA, LP, LP_AUX, MPS, PROBLEM, write

import jaxbilevel as jb
from jaxbilevel._files.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxbilevel.BilevelWarning")

ROUNDS = 200
JUNK = [
    *(b"", b"-1", b"0", b"1e999", b"1e308", b"-1e30", b"nan", b"inf", b"9" * 5000, b"\xff", b"\0"),
    *(b'"', b"[", b"]", b"{}", b"[]", b"null", b"true", b",", b";", b"\n", b"@", b"#", b"\xc2\xb2"),
]


def damaged(content, seed):
    rng = random.Random(seed)
    pattern = rng.choice([rb"[^\n]*\n?", rb"[\w.]+|[^\w.]"])
    parts = re.findall(pattern, content)
    for _ in range(rng.randint(1, 2)):
        k = rng.randrange(len(parts))
        parts[k] = rng.choice([b"", parts[k] * 2, rng.choice(parts), *rng.sample(JUNK, 3)])
    return b"".join(parts[: rng.randrange(len(parts))] if rng.random() < 0.1 else parts)


def survivors(path, read):
    content, results = path.read_bytes(), []
    for seed in range(ROUNDS):
        path.write_bytes(damaged(content, seed))
        try:
            results.append(read(path))
        except jb.InputError as error:
            assert str(path.parent) in str(error)
    assert len(results) < ROUNDS
    return results


PAIRS = {
    **{dialect: ("p.aux", text, "p.mps", MPS) for dialect, text in DIALECTS.items()},
    "mps": ("p.mps", MPS, "p.aux", DIALECTS["name"]),
    "gzip": ("p.mps.gz", gzip.compress(MPS.encode(), mtime=0), "p.aux", DIALECTS["name"]),
    "lp": ("p.lp", LP, "p.aux", LP_AUX),
}


@pytest.mark.parametrize("kind", [*PAIRS, "julia", "json"])
def test_damaged_problems(tmp_path, kind):
    if kind in PAIRS:
        path = write(tmp_path, *PAIRS[kind][:2])
        write(tmp_path, *PAIRS[kind][2:])
    elif kind == "julia":
        path = write(tmp_path, "p.jl", JULIA)
    else:
        jb.save(PROBLEM, path := tmp_path / "p.json", costs=jb.Normal([1, 2], 1))
    for problem in survivors(path, jb.load):
        assert problem.replace().B.shape == (len(problem.b), problem.ny)


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".npy", ".xlsx"])
def test_damaged_tables(tmp_path, suffix):
    path = tmp_path / f"t{suffix}"
    if suffix == ".npy":
        np.save(path, np.ones((3, 2)))
    elif suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.active.append([1, 2])
        book.save(path)
    else:
        text = "Title\n,b,a,weight\n0,1.5,-2,1\n1,3,4e-1,2\n"
        path.write_text(text if suffix == ".csv" else text.replace(",", ";").replace(".", ","))
    for table in survivors(path, lambda path: read_table(path, ["a", "b"])):
        assert table.values.shape[1] == 2
        assert np.isfinite(table.values).all()
