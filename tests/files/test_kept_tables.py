"""Tables as people keep them give the clean table's result, or a message that names the cause."""

import warnings

import numpy as np
import pytest
from files.samples import write

import jaxbilevel as jb
from jaxbilevel._files.tables import read_table, write_csv

pytestmark = pytest.mark.filterwarnings("error")

NAMED = jb.Problem(d_x=[1], d_y=[1, 1, 1], y_names=["coal", "gas", "wind"])
UNNAMED = jb.Problem(d_x=[1], d_y=[1, 1, 1])
COSTS = [[30, 25, 20], [10, 35, 28]]
HEAD = "coal,gas,wind"
BODY = "30,25,20\n10,35,28\n"
MONTHS = f"Month,{HEAD}\nJan,30,25,20\nFeb,10,35,28\n"


@pytest.fixture
def load(tmp_path):
    return lambda text, problem=NAMED: jb.load_scenarios(write(tmp_path, "t.csv", text), problem)


@pytest.mark.parametrize(
    "text",
    [
        "wind (EUR/MWh),coal [EUR/MWh],Gas in €/MWh\n20,30,25\n28,10,35",
        "wind_eur_mwh,coal_eur_mwh,gas_eur_mwh\n20,30,25\n28,10,35",
        "wind (EUR) coal (EUR) gas (EUR)\n20 30 25\n28 10 35",
        "Wind price,price_coal,cost[gas]\n20,30,25\n28,10,35",
        "c.wind.,c.coal.,c.gas.\n20,30,25\n28,10,35",
        f"{HEAD}\n$/MWh,$/MWh,$/MWh\n{BODY}",
        f"{HEAD}\n$30.00,$ 25.00,20 USD\n$10.00,35,28 USD",
        "coal;gas;wind\n30,00 €;25 €;€20\n10,00 €;35 €;€28",
        f"{HEAD}\n30 EUR/MWh,25 EUR/MWh,20 EUR/MWh\n10 EUR/MWh,35 EUR/MWh,28 EUR/MWh",
        f"date,hour,{HEAD},notes\n2024-01-01,0,30,25,20,calm\n2024-01-01,1,10,35,28,",
        "2024-01-01,30,25,20\n2024-01-02,10,35,28",
        f"{HEAD}\n30,25,20\n{HEAD}\n10,35,28",
        '"coal" "gas" "wind"\n"7" 30 25 20\n"3" 10 35 28',
        '"1" 30 25 20\n"2" 10 35 28',
        f"{HEAD}\n1,30,25,20\n2,10,35,28",
        "   coal  gas  wind\n0    30   25    20\n1    10   35    28",
        "variable,low,high\nwind,20,28\ncoal,30,10\ngas,25,35",
        "Bids\n\n,2023,2024\nwind,20,28\ncoal,30,10\ngas,25,35",
        "fuel,unit,a,b\nwind,EUR,20,28\ncoal,EUR,30,10\ngas,EUR,25,35\nTotal,EUR,75,73",
        "fuel,day,night\nwind price,20,28\ncoal price,30,10\ngas price,25,35",
        "k,fuel,eur\n1,coal,30\n1,gas,25\n1,wind,20\n2,coal,10\n2,gas,35\n2,wind,28",
        "```csv\ncoal,gas,wind\n-,-,-\n３０,25,20\n10,35,28\n```",
        "wind,20,28\ncoal,30,10\ngas,25,35",
        '"V1" "V2"\n"wind" 20 28\n"coal" 30 10\n"gas" 25 35',
        "scenario,variable,value\n1,coal,30\n2,coal,10\n2,gas,35\n1,gas,25\n1,wind,20\n2,wind,28",
        "day,fuel,price\nMon,coal,30\n,gas,25\n,wind,20\nTue,wind,28\n,gas,35\n,coal,10",
        ",variable,value\n0,coal,30\n1,coal,10\n2,gas,25\n3,gas,35\n4,wind,20\n5,wind,28",
        "1,coal,30\n1,gas,25\n1,wind,20\n1,Total,75\n2,coal,10\n2,gas,35\n2,wind,28\n2,Total,73",
    ],
)
def test_other_spellings_and_layouts(load, text):
    scenarios = load(text)
    assert (scenarios.c.tolist(), scenarios.weights) == (COSTS, None)


@pytest.mark.parametrize(
    "text",
    [
        "date,c1,c2,c3\n2024-01-01,30,25,20\n2024-01-02,10,35,28",
        "hour,c1,c2,c3\n0,30,25,20\n1,10,35,28",
        "y_0,y_1,y_2\n" + BODY,
        "cost[0],cost[1],cost[2]\n" + BODY,
        '"V1" "V2" "V3"\n"1" 30 25 20\n"2" 10 35 28',
        "variable,low,high\nc1,30,10\nc2,25,35\nc3,20,28",
    ],
)
def test_variables_without_names(load, text):
    assert load(text, UNNAMED).c.tolist() == COSTS


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{MONTHS}{label},40,60,48"
            for label in ("Grand Total", "合计", "Kokku", "", "Sum 2024")
        ),
        *(f"{MONTHS}{label},20,30,24" for label in ("Average", "Mittelwert", "Ø", "")),
        f"{MONTHS}Total,40,60,48\nMean,20,30,24\nMax,30,35,28\nStd dev,14.14,7.07,5.66",
        f"{MONTHS}Kokku,40,60,48\nKeskmine,20,30,24",
        f"{MONTHS}Total,,60,",
        f"Month,{HEAD}\nTotal,40,60,48\nJan,30,25,20\nFeb,10,35,28",
        f"Month,{HEAD}\nJan,30,25,20\nTotal,40,60,48\nFeb,10,35,28",
        f"id,{HEAD}\n1,30,25,20\n2,10,35,28\nKeskmine,20,30,24",
        f"{HEAD}\n{BODY}40,60,48",
        f"{HEAD}\n{BODY}Total,60,48",
        f"{BODY}40,60,48",
        f",{HEAD},Total\n0,30,25,20,75\n1,10,35,28,73\n2,40,60,48,148",
        "variable,a,b,Total\ncoal,30,10,40\ngas,25,35,60\nwind,20,28,48",
    ],
)
def test_summaries_are_left_out(load, text):
    with pytest.warns(jb.BilevelWarning, match="total.* left out"):
        assert load(text).c.tolist() == COSTS


def test_subtotals_and_rounded_averages(load):
    costs = np.random.default_rng(0).uniform(10, 50, (6, 3))
    rows = [("wet", cost) for cost in costs]
    rows.insert(3, ("Q1 total", costs[:3].sum(0)))
    rows += [("Q2 total", costs[3:].sum(0)), ("Total", costs.sum(0)), ("avg", costs.mean(0))]
    lines = [f"{label},{a:.2f},{b:.2f},{c:.2f}" for label, (a, b, c) in rows]
    with pytest.warns(jb.BilevelWarning, match="line 5 .* as are 3 more"):
        assert load("\n".join([f"name,{HEAD}", *lines])).c == pytest.approx(costs.round(2))


@pytest.mark.parametrize(
    "text",
    [
        f"name,{HEAD}\nbelow average,24,20,16\naverage,30,25,20\nabove average,36,30,24",
        f"name,{HEAD}\nlow,24,20,16\naverage,30,25,20\nhigh,36,30,24",
        f"name,{HEAD}\nlow,24,20,16\nhigh,36,30,24\nbase,30,25,20",
        f"name,{HEAD}\nmin,24,20,16\nmean,29,25,21\nmax,36,30,24",
        f"name,{HEAD},prob\nlow,24,20,16,.25\nhigh,36,30,24,.25\naverage,30,25,20,.5",
        f"name,{HEAD}\ntotal blackout,90,90,90\nwet,30,25,20\ndry,10,35,28",
        f"{HEAD}\n12.34,56.78,9.01\n24.68,113.56,18.02\n37.02,170.34,27.03",
        f"{HEAD}\n1,0,0\n0,1,0\n1,1,0",
        f"{HEAD}\n1.37,-2.11,3.5\n-1.37,2.11,-3.5\n0,0,0",
    ],
)
def test_scenarios_that_resemble_summaries_stay(load, text):
    assert len(load(text)) == 3


def test_random_tables_lose_no_row(load):
    rng = np.random.default_rng(1)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(300):
            costs = rng.integers(-3, rng.choice([4, 10, 100]), (rng.integers(1, 7), 3))
            text = "\n".join([HEAD, *(",".join(map(str, row)) for row in costs)])
            assert load(text).c.tolist() == costs.tolist()


@pytest.mark.parametrize(
    "title", ["Probability (%)", "prob %", "Scenario weight", "Wahrscheinlichkeit", "probabilité"]
)
def test_titles_of_weights(load, title):
    assert load(f"{HEAD},{title}\n30,25,20,90\n10,35,28,10").weights.tolist() == [90, 10]


@pytest.mark.parametrize("title", ["p", "share", "frequency", "%"])
def test_titles_that_may_mean_weights(load, title):
    with pytest.warns(jb.BilevelWarning, match="taken as the weights"):
        assert load(f"{HEAD},{title}\n30,25,20,90\n10,35,28,10").weights.tolist() == [90, 10]


def test_a_column_that_is_no_weight_is_ignored(load):
    with pytest.warns(jb.BilevelWarning, match="'p'.* ignored.* call it 'weight'"):
        assert load(f"{HEAD},p\n30,25,20,41.5\n10,35,28,17").weights is None


@pytest.mark.parametrize(
    "text",
    [
        "name,a,b\nweight,9,1\ncoal,30,10\ngas,25,35\nwind,20,28",
        "s,name,value,weight\na,coal,30,9\na,gas,25,9\na,wind,20,9\n"
        "b,coal,10,1\nb,gas,35,\nb,wind,28,",
    ],
)
def test_weights_in_other_layouts(load, text):
    scenarios = load(text)
    assert (scenarios.c.tolist(), scenarios.weights.tolist()) == (COSTS, [9, 1])


@pytest.mark.parametrize("last", ["28,26,20.8,1", ",,,100%", "40,60,48,1"])
def test_a_row_that_totals_the_weights(load, last):
    with pytest.warns(jb.BilevelWarning, match="left out"):
        scenarios = load(f"{HEAD},prob\n30,25,20,9/10\n10,35,28,0.1\n{last}")
    assert (scenarios.c.tolist(), scenarios.weights.tolist()) == (COSTS, [0.9, 0.1])


def test_one_variable_beside_a_numbered_column(tmp_path):
    with pytest.warns(jb.BilevelWarning, match="'2024'.* ignored"):
        table = read_table(write(tmp_path, "t.csv", "2024,coal\n7,30\n5,10"), ["coal"])
    assert table.values.tolist() == [[30], [10]]


def test_accountants_numbers(load):
    text = f'{HEAD}\n($30.00),-$25,"$1,234"\n$ -,35-,(28)'
    assert load(text).c.tolist() == [[-30, -25, 1234], [0, -35, -28]]


def test_what_is_assumed_is_said(load):
    with pytest.warns(jb.BilevelWarning, match="average of the rest, and is kept"):
        assert len(load(f"{HEAD}\n30.2,25,20\n10,35,28.4\n20.1,30,24.2")) == 3
    with pytest.warns(jb.BilevelWarning, match="different units"):
        load(f"coal (EUR/MWh),gas (ct/kWh),wind\n{BODY}")
    with pytest.warns(jb.BilevelWarning, match="end above line 4"):
        assert load(f"{HEAD}\n{BODY}Source: the exchange").c.tolist() == COSTS
    with pytest.warns(jb.BilevelWarning, match=r"'coal \(2023\)'.* ignored"):
        assert load(f"coal (2023),{HEAD}\n1,30,25,20\n5,10,35,28").c.tolist() == COSTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MONTHS}Total,41,70,48", "line 4: .*'Total' looks like a summary"),
        ("hour,c1,c2\n0,30,25\n1,10,35", "'hour' does not look like a variable"),
        ("year,c1,c2\n2020,30,25\n2025,10,35", "'year' does not look like a variable"),
        ("a,b,Total\n30,25,55\n10,35,45", "'Total' does not look like a variable"),
        ("c1,c2,p\n30,25,0.9\n10,35,0.1", "'p' does not look like a variable"),
        (f"{HEAD}\n$30,25,20\n€10,35,28", "line 3, column 1.* another unit"),
        (f"{HEAD}\n$30k,25,20", r"'\$30k' is not a finite number"),
        (f"{HEAD},weight\n30,25,20,90%\n10,35,28,10", "line 3.* no % sign"),
        (f"{HEAD}\n30,25,20,0.9\n10,35,28,0.1", "line 2: the row has 4 cells"),
        ("wind farm,old coal,lng\n" + BODY, "'wind farm' mentions 'wind'"),
        ("coal,gas,wind speed\n" + BODY, "lacks 'wind'"),
        ("30,10\n25,35\n20,28", "If each row is a variable"),
        ("variable,a,b\ncole,30,10\ngas,25,35\nwind,20,28", "'cole' .* nearest is 'coal'"),
        ("variable,a,b\ncoal,30,10\ngas,25,x\nwind,20,28", r"line 3, column 3 \(b\)"),
        ("scenario,name,value\n1,coal,1\n1,gas,2\n1,wind,3\n2,coal,4", "'2' has no row for 'gas'"),
        ("scenario,name,value\n1,coal,1\n1,gas,2\n1,wind,3\n1,coal,4", "line 5: 'coal' .* twice"),
    ],
)
def test_doubts_name_their_cause(load, text, message):
    with pytest.raises(jb.InputError, match=message):
        load(text)


ODD_NAMES = [
    *(
        "#1 unit",
        "# a",
        "#",
        "=a",
        "+a",
        "-a",
        "@a",
        "'a",
        "a",
        "A",
        "1",
        "2.5",
        "-1",
        "nan",
        "a,b",
    ),
    *('a"b', "a;b", "a|b", "a b", "a\tb", "value", "Value", "weight", "total", "id", "date", "é"),
    *("x[0,1]", "a(", "b)", "$5", "EUR", "variable", "c[0]", "a (MW)"),
]


@pytest.mark.parametrize("with_value", [False, True])
def test_our_own_tables_of_points_read_back(tmp_path, with_value):
    rng = np.random.default_rng(2)
    path = tmp_path / "x.csv"
    choices = [rng.choice(ODD_NAMES, rng.integers(2, 4), replace=False) for _ in range(200)]
    for names in [*([name] for name in ODD_NAMES), *(choice.tolist() for choice in choices)]:
        points = rng.normal(size=(rng.integers(1, 4), len(names))).tolist()
        values = [[None if i else 1.5] * with_value for i in range(len(points))]
        rows = [point + value for point, value in zip(points, values, strict=True)]
        write_csv(path, names + ["value"] * with_value, rows)
        assert read_table(path, names).values.tolist() == points, names


def test_a_point_that_is_the_sum_of_the_others_stays(tmp_path):
    path = write(tmp_path, "x.csv", f"{HEAD}\n{BODY}40,60,48")
    with pytest.warns(jb.BilevelWarning, match="is kept"):
        assert len(read_table(path, NAMED.y_names).values) == 3
