"""Tables with addressed titles, in files and in data frames."""

import csv
import pickle
import zipfile

import jax
import numpy as np
import openpyxl
import pytest
import scipy.sparse
from files.samples import write

import jaxbilevel as jb
from jaxbilevel._data.samples import as_sample

pytestmark = pytest.mark.filterwarnings("error")

PROBLEM = jb.Problem(
    d_x=[1, 2],
    d_y=[3, 4, 5],
    A=[[1, 2], [3, 4]],
    B=np.ones((2, 3)),
    b=[5, 6],
    A_eq=[[7, 8]],
    B_eq=[[1, 1, 1]],
    b_eq=[9],
    c=[10, 20, 30],
    y_bounds=(0, 8),
    x_names=["cap[0]", "new, big"],
    y_names=["coal", "gas", "0"],
    b_names=["limit83", "line[1,2]"],
    b_eq_names=["demand"],
)
COLUMNS = {
    "c[gas]": [21.5, 22],
    "d_y[0]": [-1, -2],
    "b[0]": [50, 60],
    "b_eq[demand]": [90, 91],
    "A[limit83,cap[0]]": [-3, -4],
    "A[line[1,2],new, big]": [-5, -6],
    "A_eq[0,1]": [0, 1],
    "y_high[coal]": [7, 3],
    "y_low[1]": [1, 2],
    "weight": [3, 1],
}
EXPECTED = {
    "c": [[10, 21.5, 30], [10, 22, 30]],
    "d_y": [[3, 4, -1], [3, 4, -2]],
    "b": [[50, 6], [60, 6]],
    "b_eq": [[90], [91]],
    "A": [[[-3, 2], [3, -5]], [[-4, 2], [3, -6]]],
    "A_eq": [[[7, 0]], [[7, 1]]],
    "y_bounds": [[[0, 7], [1, 8], [0, 8]], [[0, 3], [2, 8], [0, 8]]],
    "weights": [3, 1],
}
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]


def arrays(scenarios):
    return {field: array.tolist() for field, array in vars(scenarios).items() if array is not None}


@pytest.fixture
def load(tmp_path):
    return lambda text, problem=PROBLEM: jb.load_scenarios(write(tmp_path, "t.csv", text), problem)


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


LAYOUTS = {
    "wide": ROWS,
    "upper case": [[title.upper() for title in COLUMNS], *ROWS[1:]],
    "units": [[*(f"{title} (EUR)" for title in ROWS[0][:-1]), "Probability"], *ROWS[1:]],
    "transposed": [["entry", 1, 2], *([title, *values] for title, values in COLUMNS.items())],
    "long": [
        ["day", "entry", "value"],
        *([i, t, v[i]] for t, v in COLUMNS.items() for i in (0, 1)),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["csv", "unquoted", "xlsx"])
def test_every_kind_of_address(tmp_path, layout, form):
    path = tmp_path / ("t.xlsx" if form == "xlsx" else "t.csv")
    if form == "xlsx":
        book = openpyxl.Workbook()
        book.active.append(["Written in", 2026])
        sheet = book.create_sheet("days")
        for row in LAYOUTS[layout]:
            sheet.append(row)
        book.save(path)
    elif form == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(LAYOUTS[layout])
    else:
        path.write_text("\n".join(",".join(map(str, row)) for row in LAYOUTS[layout]))
    assert arrays(jb.load_scenarios(path, PROBLEM)) == EXPECTED


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_and_parquet(tmp_path, library):
    pytest.importorskip("pyarrow")
    frame = pytest.importorskip(library).DataFrame(
        {"date": ["2026-01-01", "2026-01-02"], **COLUMNS}
    )
    path = tmp_path / "t.parquet"
    if library == "pandas":
        frame = frame.assign(draw_key=[17, 4]).set_index("draw_key")
        frame.to_parquet(path)
    else:
        frame.write_parquet(path)
        frame = frame.lazy()
    for source in (frame, path):
        assert arrays(jb.load_scenarios(source, PROBLEM)) == EXPECTED
    sample = as_sample(PROBLEM, frame)
    assert (sample.A.tolist(), sample.weights.tolist()) == (EXPECTED["A"], [0.75, 0.25])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(jb.InputError, match="not a readable Parquet"):
        jb.load_scenarios(path, PROBLEM)


def test_only_addressed_fields_appear(load):
    assert arrays(load("b_eq[demand]\n1,5\n2")) == {"b_eq": [[1.5], [2]]}
    assert arrays(load("gas,b_eq[0]\n1,2")) == {"c": [[10, 1, 30]], "b_eq": [[2]]}
    long = "scenario,field,name,value\n1,y_high,gas,3\n1,b_eq,demand,4"
    assert arrays(load(long)) == {"y_bounds": [[[0, 8], [0, 3], [0, 8]]], "b_eq": [[4]]}


def test_bounds_may_be_infinite(load):
    bounds = load("y_low[gas],y_high[gas]\n-inf,Infinity\nnone,no limit\n-∞,2").y_bounds[:, 1]
    assert bounds.tolist() == [[-np.inf, np.inf], [-np.inf, np.inf], [-np.inf, 2]]


def test_some_bare_names_need_a_nominal_cost_and_say_so(load):
    with pytest.warns(jb.BilevelWarning, match="lacks 'coal', '0'"):
        assert load("gas\n1\n2").c.tolist() == [[10, 1, 30], [10, 2, 30]]
    for text in ("gas\n1", "c[gas]\n1"):
        with pytest.raises(jb.InputError, match=r"lacks 'coal', '0'.* no c"):
            load(text, PROBLEM.replace(c=None))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c[gaz]\n1", r"line 1: .*nearest is 'c\[gas\]'"),
        ("b[demand]\n1", r"b_eq\[demand\]"),
        ("b[2]\n1", r"count from 0.*'b\[1\]'"),
        ("A[limit38,cap[0]]\n1", r"nearest is 'A\[limit83,cap\[0\]\]'"),
        ("A[limit83,cap0]\n1", r"nearest is 'A\[limit83,cap\[0\]\]'"),
        ("A[limit83]\n1", "needs a row and a leader variable"),
        ("c[gas],demnad\n1,2", r"nearest is 'b_eq\[demand\]'"),
        ("gas,cole\n1,2", "nearest is 'coal'"),
        ("gas,c[1]\n1,2", r"same entry: 'gas', 'c\[1\]'"),
        ("c[gas],d_price[demnd]\n1,2", r"nearest is 'd_price\[demand\]'"),
        ("d_price[3]\n1", r"count from 0.*'d_price\[2\]'"),
        ("price[demand]\n1", r"Write it as 'd_price\[demand\]'"),
        ("c[gas],Q[0,1]\n1,2", "not supported"),
        ("c[gas],C[0,1]\n1,2", "not supported"),
        ("c[gas],B[0,1]\n1,2", "not supported"),
        ("b[0]\ninf", "line 2, column 1.* not a finite"),
        ("y_high[gas],b[0]\n,1", "empty.* write inf"),
        ("y_low[gas]\n1\n9", r"scenario 2 of 2, y_low\[gas\] is 9"),
    ],
)
def test_faulty_tables(load, text, message):
    with pytest.raises(jb.InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    "title",
    [
        *("b_eq[demnd]", "beq[demand]", "b_eq(demand)", "b_eq[demand", "b_eq.demand.", "rhs[0]"),
        *("y_hihg[gas]", "y_max[gas]", "d_y_gas", "b_limit83", "d_x[0]", "b[5] (MW)", "a_qe[0,0]"),
        *("d[gas]", "yhi[gas]", "b_eq[demand]]", "bb[0]"),
    ],
)
def test_a_faulty_address_is_never_ignored(load, title):
    with pytest.raises(jb.InputError, match=r"matches nothing|not supported"):
        load(f'coal,gas,0,"{title}"\n1,2,3,4')


def test_npz_files(tmp_path):
    path = tmp_path / "t.npz"
    np.savez_compressed(path, **EXPECTED)
    assert arrays(jb.load_scenarios(path, PROBLEM)) == EXPECTED
    faults = {"plain numbers": {"c": np.ones(3, object)}, "'b_eq'": {"beq": [[1]]}}
    for message, content in (faults | {r"needs \(N, 2\)": {"b": np.ones((4, 3))}}).items():
        np.savez(path, **content)
        with pytest.raises(jb.InputError, match=message):
            jb.load_scenarios(path, PROBLEM)
    with zipfile.ZipFile(path, "w") as archive, archive.open("c.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 3)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(jb.SizeLimitError):
        jb.load_scenarios(path, PROBLEM)


def test_a_large_sparse_problem(load):
    n = 50_000
    identity = scipy.sparse.eye_array(n)
    names = [f"v{i}" for i in range(n)]
    problem = jb.Problem(
        d_x=np.ones(n), d_y=np.ones(n), A=identity, B=identity, b=np.zeros(n), b_names=names
    )
    chosen = range(n - 1, 0, -10)
    text = ",".join(f"b[V{i}]" for i in chosen) + "\n" + ",".join(map(str, chosen))
    assert load(text, problem).b[0, chosen].tolist() == list(chosen)
    with pytest.raises(jb.SizeLimitError, match="of A"):
        load("A[v1,x1]\n2", problem)


def test_a_frame_of_costs_is_read_by_name(pd):
    costs = [[1, 2, 3], [4, 5, 7]]
    frame = pd.DataFrame(costs, columns=PROBLEM.y_names)[["0", "coal", "gas"]]
    with_total = pd.concat([frame, frame.sum().to_frame("Total").T])
    for same in (
        frame,
        frame.T,
        frame.melt(),
        pd.DataFrame(costs),
        pd.concat({"c": frame}, axis=1),
    ):
        assert as_sample(PROBLEM, same).c.tolist() == costs
    with pytest.warns(jb.BilevelWarning, match="left out"):
        assert as_sample(PROBLEM, with_total).c.tolist() == costs
    with pytest.warns(jb.BilevelWarning, match="are taken as"):
        assert as_sample(PROBLEM, pd.DataFrame(costs, columns=[*"pqr"])).c.tolist() == costs
    with pytest.raises(jb.InputError, match="2 columns, but it needs 3"):
        as_sample(PROBLEM, pd.DataFrame(costs).set_index(2))
    assert as_sample(PROBLEM, frame.iloc[1]).c.tolist() == costs[1:]
    assert as_sample(PROBLEM, pd.Series([1, 2, 3])).c.tolist() == costs[:1]
    with pytest.raises(jb.InputError, match="row 1, column 'gas': the cell is empty"):
        as_sample(PROBLEM, frame.replace(5, np.nan))


def test_frames_for_single_fields_are_read_by_name(pd):
    c = pd.DataFrame({"gas": [2, 5], "0": [3, 7], "coal": [1, 4]})
    b = pd.DataFrame({"b[line[1,2]]": [60, 61]})
    scenarios = jb.Scenarios(c=c, b=b, d_y=c.iloc[0])
    for same in (scenarios, pickle.loads(pickle.dumps(scenarios)), scenarios.replace(b_eq=[1])):
        sample = as_sample(PROBLEM, same)
        assert sample.c.tolist() == [[1, 2, 3], [4, 5, 7]]
        assert (sample.b.tolist(), sample.d_y.tolist()) == ([[5, 60], [5, 61]], [[1, 2, 3]])
    assert as_sample(PROBLEM, scenarios[1]).c.tolist() == [[4, 5, 7]]
    assert jax.jit(lambda s: as_sample(PROBLEM, s).b)(scenarios).tolist() == [[5, 60], [5, 61]]
    assert as_sample(PROBLEM, scenarios.replace(c=c.to_numpy())).c[0].tolist() == [2, 3, 1]
    with pytest.raises(jb.InputError, match=r"scenarios' b: .*nearest is 'limit83'"):
        as_sample(PROBLEM, jb.Scenarios(b=b.assign(limit38=1)))
    with pytest.raises(jb.InputError, match="different orders"):
        jb.Scenarios(c=c, b=b[::-1])
    with pytest.raises(jb.InputError, match="load_scenarios"):
        jb.Scenarios(y_bounds=pd.DataFrame({"high": [1, 1, 1], "low": [0, 0, 0]}))
