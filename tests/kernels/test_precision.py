"""The kernels in float32 on large followers, and on variables far from the origin."""

import jax
import numpy as np
import oracles
import pytest
import reference
from compiling import quick_jit

import jaxbilevel as jb

STATUS = jb.ResponseStatus
evaluate = quick_jit(lambda theta, points: jax.vmap(theta)(points))
respond_all = quick_jit(jax.vmap(jb.respond, (None, 0, 0)))


def right_or_failed(problem, xs, cs):
    """The statuses in float32, after checking all answers but those that say they failed."""
    xs, cs = xs.astype("float32"), cs.astype("float32")
    found = jax.device_get(respond_all(problem, xs, cs))
    for x, c, y, status in zip(
        *(a.astype(float) for a in (xs, cs, found.y, found.status)), strict=True
    ):
        expected_status, expected = oracles.follower(problem, x, c)
        assert status in (expected_status, STATUS.NOT_CONVERGED)
        if status == STATUS.OPTIMAL:
            size = 1e-4 * max(1, abs(expected).max())
            assert (problem.A @ x + problem.B @ y - problem.b).max() <= size
            assert abs(problem.A_eq @ x + problem.B_eq @ y - problem.b_eq).max() <= size
            for cost in (c, problem.d_y):
                assert cost @ y == pytest.approx(cost @ expected, rel=1e-4, abs=1e-4)
    return found.status.tolist()


@reference.needs_reference
def test_float32_on_a_grid_of_118_buses():
    path = reference.ROOT / "instances" / "real" / "pglib118-bids-20"
    problem = jb.load(path.with_suffix(".json"))
    costs = jb.load_scenarios(path.with_suffix(".csv"), problem).c[:12]
    xs = np.random.default_rng(0).uniform(*problem.x_bounds.T, (len(costs), problem.nx))
    assert right_or_failed(problem, xs, costs).count(STATUS.OPTIMAL) >= 0.9 * len(costs)


def test_float32_on_large_degenerate_followers_with_free_variables():
    statuses, n = [], 80
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rows = rng.integers(-2, 3, (2 * n + 26, n + 2)) * (rng.random((2 * n + 26, n + 2)) < 0.05)
        A, B = np.hsplit(rows, [2])
        kinds = np.array([(-2, 2), (0, np.inf), (-np.inf, np.inf)])
        problem = jb.Problem(
            d_x=[1, 1],
            d_y=rng.integers(-2, 3, n),
            A=A[26:],
            B=B[26:],
            b=rng.integers(0, 4, 2 * n),
            B_eq=B[:26],
            b_eq=np.zeros(26),
            y_bounds=kinds[rng.choice(3, n, p=[0.5, 0.3, 0.2])],
        )
        xs = rng.integers(-1, 2, (4, 2)) * rng.integers(0, 2, (4, 1)) / 2
        statuses += right_or_failed(problem, xs, rng.integers(-2, 3, (4, n)))
    assert statuses.count(STATUS.NOT_CONVERGED) <= 0.1 * len(statuses)
    assert {STATUS.OPTIMAL, STATUS.INFEASIBLE, STATUS.UNBOUNDED} <= set(statuses)


def moved(p, x_shift, y_shift):
    """The same problem in the variables x + x_shift and y + y_shift."""
    return p.replace(
        b=p.b + p.A @ x_shift + p.B @ y_shift,
        b_leader=p.b_leader + p.A_leader @ x_shift + p.B_leader @ y_shift,
        x_bounds=p.x_bounds + x_shift[:, None],
        y_bounds=p.y_bounds + y_shift[:, None],
        offset=-p.d_x @ x_shift - p.d_y @ y_shift,
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 0.05)])
def test_variables_near_a_million_with_and_without_a_big_m(dtype, tolerance):
    values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        coupling = {"A_leader": [[1, 0]], "B_leader": [[1, 1, 0]], "b_leader": [2]}
        problem, _ = oracles.degenerate(3 * seed + 1, **coupling, sense="min")
        if seed % 2:
            problem = problem.replace(A=np.vstack([[-1e5, 0], problem.A[1:]]))
        far = moved(problem, np.array([1e6, -1e6]), 1e6 * rng.integers(-1, 2, 3))
        costs, points = rng.normal(size=(2, 3)), rng.integers(-5, 6, (6, 2)) / 2
        points[:3, 0] = 0
        expected = [oracles.theta(problem, x, costs) for x in points]
        theta = jb.objective(far, costs, max_pieces=0)
        found = evaluate(theta, (points + np.array([1e6, -1e6])).astype(dtype))
        np.testing.assert_allclose(found, expected, atol=tolerance)
        values += expected
    assert 0.2 < np.isfinite(values).mean() < 0.8


def test_a_row_that_float32_cannot_resolve_gets_no_answer():
    """y ≤ 3 + 1e5 (x − 1e6), where no bound tells that x is near 1e6."""
    problem = jb.Problem(d_x=[0], d_y=[1], A=[[-1e5]], B=[[1]], b=[3 - 1e11], y_bounds=(0, 10))
    xs, cs = np.array([[1e6], [1e6 - 2**-14]]), -np.ones((2, 1))
    double = respond_all(problem, xs, cs)
    assert double.status.tolist() == [STATUS.OPTIMAL, STATUS.INFEASIBLE]
    assert double.y[0, 0] == pytest.approx(3, abs=1e-4)
    single = respond_all(problem, xs.astype("float32"), cs.astype("float32"))
    assert single.status.tolist() == [STATUS.NOT_CONVERGED] * 2
