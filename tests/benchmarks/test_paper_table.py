import json

import numpy as np
import pytest

import jaxbilevel as jb
from benchmarks import paper_table, plain_monte_carlo

pytest.importorskip("cdd")

# A triangle with y ≥ 0 and y ≤ x ≤ 2, of which y ≤ x is a coupling row; and a strip open above.
TRIANGLE = "Fx=[1]; Fy=[-3]; Gx=[-1; 1]; Gy=[1; 0]; bG=[0; -2]; gx=[0]; gy=[-1]; bg=[0];"
STRIP = "Fx=[1]; Fy=[1]; Gx=[-1; 1]; Gy=[0; 0]; bG=[0; -2]; gx=[1]; gy=[-1]; bg=[0];"


def test_the_table(tmp_path, capsys):
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "moore90.jl").write_text(TRIANGLE)
    (tmp_path / "moore90_2.jl").write_text(STRIP)
    jb.save(jb.instances.diamond(), tmp_path / "Bard1984a.json")
    names = ["moore90", "moore90_2", "Bard1984a", "linderoth", "Knapsack_6"]
    files = ["--json", str(tmp_path / "t.json"), "--markdown", str(tmp_path / "t.md")]
    assert paper_table.main([str(tmp_path), *files, "--rows", *names]) == 1
    triangle, strip, diamond, missing, knapsack = json.loads((tmp_path / "t.json").read_text())[
        "rows"
    ]
    assert [row["faces_up_to_nx"] for row in (triangle, strip, diamond)] == [6, 8, 14]
    assert "no linderoth.json" in missing["error"]
    published = {"variables": 7, "rows": 15, "faces_up_to_nx": 574, "faces_nx": 447, "gap": 0}
    published |= {"mip_used_faces": 574, "monte_carlo_used_faces": 255}
    assert {key: knapsack[key] for key in published} == published
    assert (tmp_path / "t.md").read_text() == capsys.readouterr().out


def test_a_time_limit_is_marked(tmp_path, capsys):
    assert paper_table.main([str(tmp_path), "--rows", "Knapsack_6", "--time-limit", "0"]) == 0
    assert capsys.readouterr().out.splitlines()[2].count("*") == 2


@pytest.mark.parametrize("problem", [jb.instances.cut_diamond(1), jb.instances.knapsack(3)])
def test_the_baseline_finds_the_optimum(problem):
    costs = np.random.default_rng(0).normal(size=(10, problem.ny))
    plain = plain_monte_carlo.plain_monte_carlo(problem, jb.faces(problem), costs, 200, 50)
    proved = jb.solve(problem, costs, jb.Enumeration())
    assert (plain.value, plain.chambers) == (pytest.approx(proved.value), proved.details.chambers)
    assert plain.volume_error == 0


def test_the_comparison(tmp_path):
    plain_monte_carlo.main(["--items", "2", "--json", str(tmp_path / "ratio.json")])
    found = json.loads((tmp_path / "ratio.json").read_text())
    assert found["value"] == pytest.approx(found["plain_value"])
