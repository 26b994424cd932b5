"""`C`, `Q`, `R` and `d_price` in problem files and scenario tables."""

import json

import numpy as np
import pytest
import reference
from files.samples import write
from scipy import sparse

import jaxbilevel as jb
from jaxbilevel._data.samples import as_sample
from jaxbilevel._files.problems import read_problem
from jaxbilevel._model.problem import PRICE_FIELDS, stored

pytestmark = pytest.mark.filterwarnings("error")

_RNG = np.random.default_rng(0)
PLAIN = jb.Problem(
    **{"d_x": [1], "d_y": [2, 3], "c": [4, 5], "B": np.eye(2), "b": [6, 7]},
    **{"B_eq": [[1, 1]], "b_eq": [8], "B_leader": [[1, 2]], "b_leader": [9]},
)
NAMED = PLAIN.replace(b_names=["line", "ramp"], b_eq_names=["bus"])
TERMS = {
    "C": _RNG.normal(size=(2, 1)),
    "Q": _RNG.normal(size=(1, 2)),
    "R": _RNG.normal(size=(3, 2)),
    "d_price": _RNG.normal(size=3),
}


@pytest.mark.parametrize("field", PRICE_FIELDS)
def test_json_holds_each_term_and_mps_refuses_it(tmp_path, field):
    problem = PLAIN.replace(**{field: TERMS[field]})
    jb.save(problem, tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["version"] == 2
    np.testing.assert_array_equal(getattr(jb.load(tmp_path / "p.json"), field), TERMS[field])
    with pytest.raises(jb.InputError, match=f"not support .?{field}.*json"):
        jb.save(problem, tmp_path / "p.mps")
    assert not (tmp_path / "p.mps").exists()


def test_large_terms_are_written_as_entries(tmp_path):
    C = sparse.eye_array(1200) / 3
    jb.save(jb.Problem(d_x=np.zeros(1200), d_y=np.zeros(1200), C=C, Q=C), tmp_path / "p.json")
    assert (tmp_path / "p.json").stat().st_size < 200_000
    assert (stored(jb.load(tmp_path / "p.json"), "Q") != C).nnz == 0


def test_coupling_rows_that_join_the_follower_have_no_price_terms(tmp_path):
    path = tmp_path / "p.json"
    jb.save(PLAIN.replace(**TERMS), path, costs=jb.Scenarios(d_price=[[1, 2, 3], [4, 5, 6]]))
    file = read_problem(path, coupling="follower")
    np.testing.assert_array_equal(file.problem.R, np.insert(TERMS["R"], 2, 0, axis=0))
    np.testing.assert_array_equal(file.problem.d_price, np.insert(TERMS["d_price"], 2, 0))
    for scenarios in (file.costs, jb.load_scenarios(path, file.problem)):
        assert scenarios.d_price.tolist() == [[1, 2, 0, 3], [4, 5, 0, 6]]


@pytest.mark.parametrize(
    ("problem", "title", "expected"),
    [
        (NAMED, "d_price[ramp]", [0, 5, 0]),
        (NAMED, "D_price[Bus] (MW)", [0, 0, 5]),
        (NAMED, "d_price[2]", [0, 0, 5]),
        (NAMED.replace(d_price=[1, 2, 3]), "d_price[line]", [5, 2, 3]),
        (NAMED.replace(b_eq_names=["0"]), "d_price[0]", [0, 0, 5]),
        (NAMED.replace(b_names=None), "d_price[bus]", [0, 0, 5]),
        (NAMED.replace(b_eq_names=["line"]), "d_price[b[line]]", [5, 0, 0]),
        (NAMED.replace(b_eq_names=["line"]), "d_price[b_eq[line]]", [0, 0, 5]),
        (PLAIN, "d_price[b_eq[0]]", [0, 0, 5]),
    ],
)
def test_a_title_addresses_the_weight_of_a_price(tmp_path, problem, title, expected):
    scenarios = jb.load_scenarios(write(tmp_path, "t.csv", f"{title}\n5"), problem)
    assert scenarios.d_price.tolist() == [expected]


def test_a_name_of_two_rows_is_refused(tmp_path):
    with pytest.raises(jb.InputError, match=r"both an inequality.*d_price\[b_eq\[line\]\]"):
        jb.load_scenarios(
            write(tmp_path, "t.csv", "d_price[line]\n5"), NAMED.replace(b_eq_names=["line"])
        )


def test_frames_and_arrays_hold_the_weights_of_prices(tmp_path):
    pd = pytest.importorskip("pandas")
    expected = [[3, 0, 1], [4, 0, 2]]
    addressed = pd.DataFrame({"d_price[bus]": [1, 2], "d_price[line]": [3, 4]})
    bare = pd.DataFrame({"bus": [1, 2], "line": [3, 4], "ramp": [0, 0]})
    long = pd.DataFrame({"day": [1, 2, 1, 2], "row": ["bus"] * 2 + ["line"] * 2})
    np.savez(tmp_path / "t.npz", d_price=expected)
    for scenarios in (
        addressed,
        jb.Scenarios(d_price=addressed),
        jb.Scenarios(d_price=bare),
        long.assign(d_price=[1, 2, 3, 4]),
        jb.load_scenarios(tmp_path / "t.npz", NAMED),
    ):
        assert as_sample(NAMED, scenarios).d_price.tolist() == expected


@pytest.mark.parametrize("case", reference.cases("general"))
def test_the_general_instances_load(case):
    path = reference.ROOT / "instances" / case
    problem = jb.load(f"{path}.json")
    assert as_sample(problem, jb.load_scenarios(f"{path}.csv", problem)).size > 1
    fields = json.loads(path.with_suffix(".json").read_text())
    for field in fields.keys() & PRICE_FIELDS:
        np.testing.assert_array_equal(getattr(problem, field), fields[field])
