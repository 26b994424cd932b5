"""θ looked up in a table of pieces, with random data and with blocks."""

import jax
import numpy as np
import oracles
import pytest
from compiling import quick_jit
from random_models import Households, alone, risk_of, weights_of

import jaxbilevel as jb
from benchmarks.differential.case import RANDOM_FIELDS
from jaxbilevel._kernels.table import Table

evaluate = quick_jit(lambda theta, points: jax.vmap(theta)(points))
each_risk = pytest.mark.parametrize(
    "risk", [None, jb.CVaR(0.6, mean_weight=0.3)], ids=["mean", "cvar"]
)


def tabulated(problem, scenarios, **options):
    theta = jb.objective(problem, scenarios, **options)
    parts = jax.tree.leaves(theta, is_leaf=lambda part: isinstance(part, Table))
    assert any(isinstance(part, Table) for part in parts)
    return theta


@pytest.mark.parametrize(
    "fields", [*((field,) for field in RANDOM_FIELDS), RANDOM_FIELDS], ids=[*RANDOM_FIELDS, "all"]
)
def test_random_data_agree_with_highs(fields):
    rng = np.random.default_rng(3)
    problem = jb.Problem(
        **{field: rng.normal(size=size) for field, size in {"d_x": 2, "d_y": 4, "c": 4}.items()},
        A=rng.normal(size=(3, 2)),
        B=rng.normal(size=(3, 4)),
        b=np.ones(3),
        A_eq=rng.normal(size=(1, 2)),
        B_eq=rng.normal(size=(1, 4)),
        b_eq=[0],
        x_bounds=(-5, 5),
        y_bounds=(-1, 1),
    )
    arrays = {field: getattr(problem, field) for field in fields}
    random = {field: a + rng.uniform(-0.5, 0.5, (3, *a.shape)) for field, a in arrays.items()}
    scenarios = jb.Scenarios(**random, weights=[0, 1, 3])
    weights = weights_of(scenarios)[1:]
    each = [alone(problem, scenario) for scenario in scenarios[1:]]
    points = rng.uniform(-5, 5, (24, 2))
    expected = [weights @ [oracles.theta(one, x, [one.c]) for one in each] for x in points]
    assert 3 < np.isfinite(expected).sum() < len(points)
    np.testing.assert_allclose(evaluate(tabulated(problem, scenarios), points), expected, atol=1e-8)


@each_risk
def test_blocks_add_up_within_each_scenario(risk):
    town = Households(20, n_scenarios=5)
    rng = np.random.default_rng(0)
    on_walls = rng.integers(0, 7, (10, 2))
    points = np.vstack([rng.uniform(0, 6, (20, 2)), on_walls])
    theta = tabulated(town.problem, town.scenarios, risk=risk)
    expected = [town.theta(x, risk) for x in points]
    np.testing.assert_allclose(evaluate(theta, points), expected, atol=1e-8)
    x = points[0]
    slope = [(town.theta(x + h, risk) - town.theta(x - h, risk)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(quick_jit(jax.grad(theta))(x), slope, atol=1e-6)


@each_risk
def test_blocks_with_coupling_rows_and_limits_of_their_own(risk):
    town = Households(8)
    weights = weights_of(town.scenarios)
    # The first two households may draw only so much from the plants, and the last has no backup.
    row = np.zeros(town.problem.ny)
    row[[0, 3]] = 1
    y_bounds = town.problem.y_bounds.copy()
    y_bounds[-1] = 0
    limit = 0.8 * (town.answers([6, 6]) @ row).max()
    problem = town.problem.replace(B_leader=[row], b_leader=[limit], y_bounds=y_bounds)
    points = np.random.default_rng(0).uniform(0, 6, (60, 2))
    coupled = np.array([(town.answers(x) @ row).max() <= limit for x in points])
    served = np.array([not town.answers(x)[:, -1].any() for x in points])
    assert (coupled & served).any() and (coupled & ~served).any() and (served & ~coupled).any()
    values = [risk_of(town.outcomes(x), weights, risk) for x in points]
    found = evaluate(tabulated(problem, town.scenarios, risk=risk), points)
    np.testing.assert_allclose(found, np.where(coupled & served, values, np.inf), atol=1e-8)


def test_respond_reads_a_series_by_its_labels():
    pd = pytest.importorskip("pandas")
    problem = jb.Problem(
        d_x=[1],
        d_y=[0, 0, 0],
        A_eq=[[-1]],
        B_eq=[[1, 1, 1]],
        b_eq=[0],
        y_bounds=(0, 2),
        y_names=["coal", "gas", "wind"],
    )
    costs = pd.Series({"wind": 0.0, "coal": 2.0, "gas": 3.0})
    np.testing.assert_allclose(jb.respond(problem, [3.0], costs).y, [1, 0, 2], atol=1e-9)
    with pytest.raises(jb.InputError, match="gas"):
        jb.respond(problem, [3.0], costs.rename({"gas": "gaz"}))
