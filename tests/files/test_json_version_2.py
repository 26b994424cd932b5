import json

import numpy as np
import pytest
from files.samples import PROBLEM, assert_same, write
from scipy import sparse

import jaxbilevel as jb
from jaxbilevel._files.problems import read_problem
from jaxbilevel._model.problem import stored

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = PROBLEM.replace(b_names=None, b_eq_names=None)
NO_LEADER = jb.Problem(
    d_x=[], d_y=[2], c=[1], B=[[1]], b=[3], B_leader=[[1]], b_leader=[2], y_bounds=(0, 1)
)


def random_scenarios():
    rng = np.random.default_rng(0)
    shapes = {"c": (2,), "d_y": (2,), "b": (6,), "b_eq": (1,), "A": (6, 1), "A_eq": (1, 1)}
    arrays = {field: rng.normal(size=(3, *shape)) for field, shape in shapes.items()}
    bounds = [[(None, 1), (k, None)] for k in range(3)]
    return jb.Scenarios(**arrays, y_bounds=bounds, weights=[1, 2, 5])


def assert_same_scenarios(found, expected):
    for field, array in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, field), array, field)


def load_fields(tmp_path, **fields):
    text = json.dumps({"d_x": [1], "d_y": [2, 3], "b": [4, 5]} | fields)
    return jb.load(write(tmp_path, "p.json", text))


@pytest.mark.parametrize(
    ("problem", "costs", "version"),
    [
        (PLAIN, None, 1),
        (PLAIN.replace(B=sparse.csr_array(PLAIN.B)), None, 1),
        (PLAIN, jb.Scenarios(c=[[1, 2], [3, 4]], weights=[1, 2]), 1),
        (PLAIN, jb.Scenarios(b_eq=[[1], [2]]), 2),
        (PLAIN.replace(follower_sense="max"), None, 2),
        (PROBLEM, None, 2),
        (NO_LEADER, None, 2),
    ],
)
def test_the_lowest_version_that_holds_the_problem_is_written(tmp_path, problem, costs, version):
    path = tmp_path / "p.json"
    jb.save(problem, path, costs=costs)
    assert json.loads(path.read_text())["version"] == version
    assert_same(jb.load(path), problem)
    if costs is not None:
        assert_same_scenarios(jb.load_scenarios(path, problem), costs)


def test_every_kind_of_random_data_is_kept(tmp_path):
    jb.save(PROBLEM, tmp_path / "p.json.gz", costs=random_scenarios())
    file = read_problem(tmp_path / "p.json.gz")
    assert (file.kind, file.weights, file.sources) == ("json", None, (tmp_path / "p.json.gz",))
    assert_same_scenarios(file.costs, random_scenarios())


def test_the_options_of_load_reach_the_scenarios(tmp_path):
    path = tmp_path / "p.json"
    own = random_scenarios()
    jb.save(PROBLEM, path, costs=own)
    file = read_problem(path, coupling="follower", box=50)
    expected = own.replace(
        b=np.column_stack([own.b, [10, 10, 10]]),
        A=np.concatenate([own.A, np.full((3, 1, 1), 2)], axis=1),
        y_bounds=own.y_bounds.clip(-50, 50),
    )
    assert_same_scenarios(file.costs, expected)
    assert_same_scenarios(jb.load_scenarios(path, file.problem), expected)


def test_scenarios_come_only_from_a_file_that_lists_them_for_this_problem(tmp_path):
    path = tmp_path / "p.json"
    jb.save(PROBLEM, path, costs=jb.Sphere(2))
    with pytest.raises(jb.InputError, match="distribution"):
        jb.load_scenarios(path, PROBLEM)
    jb.save(PROBLEM, path, costs=random_scenarios())
    for changes in ({"y_names": ["w", "v"]}, {"b_names": PROBLEM.b_names[::-1]}):
        with pytest.raises(jb.InputError, match="same file"):
            jb.load_scenarios(path, PROBLEM.replace(**changes))


def test_the_entries_of_a_sparse_matrix_add_up(tmp_path):
    B = {"shape": [2, 2], "row": [1, 0, 1], "col": [0, 1, 0], "data": [1, 7, 2]}
    A = {"shape": [2, 1], "row": [], "col": [], "data": []}
    problem = load_fields(tmp_path, A=A, B=B)
    assert (problem.A.tolist(), problem.B.tolist()) == ([[0], [0]], [[0, 7], [3, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"row": [2]}, r"B.row\[0\] is 2.* Count from 0"),
        ({"col": [-1]}, r"B.col\[0\] is -1"),
        ({"col": [0.5]}, "whole number"),
        ({"row": [0, 1]}, "B.row has 2 entries"),
        ({"shape": [3, 2]}, r"needs \(2, 2\)"),
        ({"shape": [10**12, 2]}, "limits are"),
        ({"cols": [0]}, "Did you mean 'col'"),
    ],
)
def test_faults_of_a_sparse_matrix_are_named(tmp_path, changes, message):
    with pytest.raises(jb.InputError, match=message):
        load_fields(tmp_path, B={"shape": [2, 2], "row": [0], "col": [0], "data": [1]} | changes)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        *(({key: [[1]]}, f"{key} has shape .* but it needs") for key in ("C", "Q", "R")),
        ({"d_price": [1]}, "d_price has 1 entr"),
        ({"scenarios": {"B": [[[1]]]}}, "scenarios has the unknown key 'B'"),
        ({"scenarios": {"b": [[1, 2, 3]]}}, r"needs \(N, 2\)"),
        ({"scenarios": {"b": [[1, 2]]}, "costs": "sphere"}, "both"),
    ],
)
def test_what_a_file_cannot_hold_is_refused(tmp_path, fields, message):
    with pytest.raises(jb.InputError, match=message):
        load_fields(tmp_path, A=[[1], [1]], **fields)


@pytest.mark.parametrize("suffix", [".json", ".mps"])
def test_a_large_follower_stays_sparse(tmp_path, suffix):
    ny = 6_000
    B = sparse.csr_array(sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(ny, ny)))
    problem = jb.Problem(
        **{"d_x": [1], "d_y": np.ones(ny), "c": np.ones(ny), "B": B, "b": np.ones(ny)},
        **{"B_leader": np.eye(1, ny), "b_leader": [5]},
    )
    path = tmp_path / f"p{suffix}"
    jb.save(problem, path)
    assert path.stat().st_size < 2_000_000
    loaded = jb.load(path, box=10, coupling="follower")
    assert (stored(loaded, "B") != sparse.vstack([B, np.eye(1, ny)])).nnz == 0
    assert "B" not in vars(problem) | vars(loaded)
