import gzip
import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from files.samples import PROBLEM, assert_same, write

import jaxbilevel as jb
from jaxbilevel._files.atomic import atomic_file
from jaxbilevel._files.problems import read_problem
from jaxbilevel._files.tables import read_table
from jaxbilevel._model import limits

pytestmark = pytest.mark.filterwarnings("error")


def random_problem(seed):
    rng = np.random.default_rng(seed)
    nx, ny = rng.integers(1, 5, 2)

    def numbers(*shape):
        return (
            rng.normal(size=shape) * 10.0 ** rng.integers(-5, 9, shape) * (rng.random(shape) < 0.7)
        )

    def bounds(n):
        return np.where(rng.random((n, 2)) < 0.3, [-np.inf, np.inf], np.sort(numbers(n, 2)))

    fields = {"d_x": numbers(nx), "d_y": numbers(ny), "c": numbers(ny), "offset": numbers(1)}
    for block in ("", "_eq", "_leader", "_leader_eq"):
        m = rng.integers(4)
        fields |= {
            f"A{block}": numbers(m, nx),
            f"B{block}": numbers(m, ny),
            f"b{block}": numbers(m),
        }
    del fields["B_leader_eq"]
    names = rng.permutation(["é", "a[1,2]", "RHS", "N", "12", "bound", "MARKER", "ENDATA", "max"])
    return jb.Problem(
        **fields,
        x_bounds=bounds(nx),
        y_bounds=bounds(ny),
        x_integer=rng.random(nx) < 0.3,
        x_names=names[:nx].tolist(),
        y_names=names[-ny:].tolist(),
        sense=["min", "max"][seed % 2],
        name=["", "two words", "größe"][seed % 3],
    )


@pytest.mark.parametrize("suffix", [".json", ".json.gz", ".mps", ".mps.gz"])
def test_a_round_trip_keeps_every_digit(tmp_path, suffix):
    for seed in range(50):
        jb.save(random_problem(seed), tmp_path / f"p{suffix}")
        assert_same(jb.load(tmp_path / f"p{suffix}"), random_problem(seed))


@pytest.mark.parametrize(
    "costs",
    [
        jb.Sphere(2),
        jb.Normal([1, 2], 0.5),
        jb.Normal([1, 2], cov=[[2, 1], [1, 2]]),
        jb.Uniform(0, [1, 2]),
        jb.LogNormal([-1, 2], [0.1, 0.2]),
    ],
)
def test_json_keeps_a_distribution(tmp_path, costs):
    jb.save(PROBLEM, tmp_path / "p.json", costs=costs)
    found, key = read_problem(tmp_path / "p.json").costs, jax.random.key(0)
    np.testing.assert_array_equal(found.sample(key, 3), costs.sample(key, 3))


def test_json_keeps_weighted_scenarios(tmp_path):
    jb.save(PROBLEM, tmp_path / "p.json", costs=[[1, 2], [3, 4]], weights=[1, 3])
    _, costs, weights, *_ = read_problem(tmp_path / "p.json")
    assert (costs.tolist(), weights.tolist()) == ([[1, 2], [3, 4]], [1, 3])


@pytest.mark.parametrize(
    ("changes", "costs", "message"),
    [
        ({}, jb.Sphere(2), "cost scenarios or distributions"),
        ({"c": None}, None, "nominal cost"),
        ({"y_names": ["a b", "u[0]"]}, None, "'a b' is now 'a_b'"),
        ({"A_leader": [[1e-15]]}, None, "read as 0"),
        ({"b_leader": [1e25]}, None, "read as infinite"),
    ],
)
def test_what_mps_cannot_hold_is_reported(tmp_path, changes, costs, message):
    with pytest.warns(jb.BilevelWarning, match=message):
        jb.save(PROBLEM.replace(**changes), tmp_path / "p.mps", costs=costs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_json_in_other_encodings(tmp_path, encoding):
    path = write(tmp_path, "p.json", '{"d_x": [1], "d_y": [2], "name": "café"}'.encode(encoding))
    if encoding == "cp1252":
        with pytest.warns(jb.BilevelWarning, match="Windows-1252"):
            assert jb.load(path).name == "café"
    else:
        assert jb.load(path).name == "café"


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('"x_bound": [0, 1]', "Did you mean 'x_bounds'"),
        ('"d_y": [3]', "'d_y' appears 2 times"),
        ('"version": 3', "version 3"),
        ('"format": "other"', "format"),
        ('"c": [NaN]', r"c\[0\] is nan"),
        ('\n"c": [1,]', "line 2"),
        ('"costs": {"distribution": "normal", "mean": [1], "sd": 1}', "Did you mean 'std'"),
        ('"costs": {"distribution": "uniform", "low": [0, 0], "high": 1}', "costs.low has 2"),
        ('"costs": {"scenarios": [[1]], "weights": [-1]}', "negative"),
        ('"costs": []', "costs is empty"),
        ('"A": ' + "[" * 100_000, "nest more than"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_json_names_the_field(tmp_path, extra, message):
    with pytest.raises(jb.InputError, match=f"p.json: .*{message}"):
        jb.load(write(tmp_path, "p.json", f'{{"d_x": [1], "d_y": [2], {extra}}}'))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = write(tmp_path, "p.mps", "old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    (tmp_path / "p.aux").mkdir()
    with pytest.raises(jb.InputError, match=r"Cannot write .*p\.aux"):
        jb.save(PROBLEM, path)
    assert path.read_text() == "old"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["p.aux", "p.mps"]


def test_bad_paths_give_our_error(tmp_path):
    for path in (tmp_path / "missing.json", tmp_path, None, write(tmp_path, "empty.json", "")):
        with pytest.raises(jb.InputError):
            jb.load(path)
    with pytest.raises(jb.InputError, match=r"\.json or \.mps"):
        jb.save(PROBLEM, tmp_path / "p.yaml")


def test_a_large_sparse_model_is_refused(tmp_path):
    columns = "".join(f" x{j} cost 1\n" for j in range(limits.MAX_VARIABLES + 1))
    write(tmp_path, "p.aux", "N 1\nM 0\nLC 0\nLO 1")
    with pytest.raises(jb.SizeLimitError, match="100,000 variables"):
        jb.load(write(tmp_path, "p.mps", f"ROWS\n N cost\nCOLUMNS\n{columns}ENDATA"))


def test_a_gzip_file_that_expands_hugely_is_refused(tmp_path):
    path = write(tmp_path, "p.mps.gz", gzip.compress(b" " * 10_000_000) * 500)
    for read in (jb.load, lambda path: read_table(path, ["y1"])):
        with pytest.raises(jb.SizeLimitError, match="once unpacked"):
            read(path)


def test_json_and_csv_need_no_heavy_import(tmp_path):
    write(tmp_path, "p.json", json.dumps({"d_x": [1], "d_y": [2]}))
    write(tmp_path, "c.csv", "y1\n1\n")
    script = (
        "import sys, jaxbilevel as jb; from jaxbilevel._files.tables import read_table; "
        "read_table('c.csv', jb.load('p.json').y_names); "
        "print({'scipy', 'cvxpy', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"set()"
