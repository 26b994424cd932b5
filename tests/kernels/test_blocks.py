"""Many followers, and large sparse ones, under JAX's transformations."""

import re
import tracemalloc

import jax
import numpy as np
import oracles
import pytest
from compiling import quick_jit
from scipy import sparse
from scipy.optimize import linprog

import jaxbilevel as jb
from jaxbilevel._kernels.layout import stacks_of


def households(widths, seed=0):
    """A block for each width, shuffled, with an equality in the first and a row in x alone."""
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(n + 1, n)) for n in widths]
    B = sparse.vstack([sparse.block_diag(blocks), sparse.csr_array((1, sum(widths)))]).tocsr()
    A = rng.normal(size=(B.shape[0], 2)) / 4
    A[-1] = [2, 0]
    B_eq = np.zeros((1, B.shape[1]))
    B_eq[0, : widths[0]] = rng.normal(size=widths[0])
    rows, columns = (rng.permutation(n) for n in B.shape)
    problem = jb.Problem(
        d_x=[1, -1],
        d_y=rng.normal(size=B.shape[1]),
        A=A[rows],
        B=B[rows][:, columns],
        b=np.ones(len(A)),
        A_eq=[[1, 1]],
        B_eq=B_eq[:, columns],
        b_eq=[0],
        x_bounds=(-1, 1),
        y_bounds=(-1, 1),
    )
    return problem, rng.normal(size=(3, problem.ny))


def test_a_layout_holds_each_row_and_column_once_with_little_padding():
    problem, _ = households([40, 30, 1, 2, 1, 3, *[8] * 30])
    stacks = stacks_of(problem.B)
    for axis, count in enumerate(problem.B.shape):
        listed = np.concatenate([stack[axis].ravel() for stack in stacks])
        np.testing.assert_array_equal(np.sort(listed[listed < count]), np.arange(count))
    held = np.pad(problem.B, (0, 1))
    entries = [held[rows[:, :, None], columns[:, None]] for rows, columns in stacks]
    assert sum(map(np.count_nonzero, entries)) == np.count_nonzero(problem.B)
    assert sum(block.size for block in entries) < 3 * np.count_nonzero(problem.B)


def test_blocks_of_unequal_size_give_the_answers_bases_and_slopes_of_the_whole():
    problem, costs = households([30, 7, 1, 2, 6, 6, 5, 7, 6])
    assert len(stacks_of(problem.B)) > 1
    x = np.array([0.2, -0.1])

    @quick_jit
    def run(x, basis):
        found = jb.respond(problem, x, costs[0], basis=basis)
        return found, jax.jacfwd(lambda x: jb.respond(problem, x, costs[0], basis=basis).y)(x)

    cold, slopes = run(x, np.zeros(problem.ny, np.int32))
    y = oracles.follower(problem, x, costs[0])[1]
    np.testing.assert_allclose(cold.y, y, atol=1e-9)
    moved = oracles.follower(problem, x + np.array([1e-5, 0]), costs[0])[1]
    np.testing.assert_allclose(slopes[:, 0], (moved - y) / 1e-5, atol=1e-6)
    equality = problem.A_eq @ x + problem.B_eq @ y
    slack = np.concatenate([1 - problem.A @ x - problem.B @ y, -equality, equality, y + 1, 1 - y])
    assert len(set(cold.basis.tolist())) == problem.ny
    np.testing.assert_allclose(slack[cold.basis], 0, atol=1e-9)
    assert cold.steps > 0 == run(x, cold.basis[::-1])[0].steps
    assert run(np.array([0.6, -0.6]), cold.basis)[0].status == jb.ResponseStatus.INFEASIBLE.value


def test_a_coupling_row_that_links_many_followers():
    problem, costs = households([6] * 4)
    points = np.array([[0.2, -0.1], [-0.3, 0.1], [0.4, -0.5]])
    loads = [max(oracles.follower(problem, x, c)[1].sum() for c in costs) for x in points]
    total = np.ones((1, problem.ny))
    capped = problem.replace(B_leader=total, b_leader=[np.mean(loads)])
    expected = [oracles.theta(capped, x, costs) for x in points]
    assert np.isfinite(expected).any() and np.isinf(expected).any()
    run = quick_jit(lambda theta: jax.vmap(theta)(points))
    np.testing.assert_allclose(run(jb.objective(capped, costs, max_pieces=0)), expected, atol=1e-9)

    # With no cost every y is optimal, and the leader takes the largest total that its row allows.
    tied = problem.replace(d_y=-total[0], B_leader=total, b_leader=[0.5])
    found = run(jb.objective(tied, 0 * costs, max_pieces=0))
    np.testing.assert_allclose(found, points @ problem.d_x - 0.5, atol=1e-9)


def test_prices_of_many_followers():
    problem, costs = households([6] * 3)
    x = np.array([0.2, -0.1])
    found = quick_jit(lambda x: jb.outcomes(problem, costs, x))(x)
    for c, prices in zip(costs, found.prices, strict=True):
        rows = (problem.B, problem.b - problem.A @ x, problem.B_eq, -problem.A_eq @ x)
        lp = linprog(c, *rows, (-1, 1))
        expected = np.append(lp.ineqlin.marginals, lp.eqlin.marginals)
        np.testing.assert_allclose(prices, expected, atol=1e-8)


def storage(hours):
    """Buy, store and meet a demand, hour by hour: one sparse block. x lets the store hold more."""
    rng = np.random.default_rng(0)
    identity = sparse.eye_array(hours)
    problem = jb.Problem(
        d_x=[1, 0.5],
        d_y=rng.normal(size=2 * hours),
        A=-rng.uniform(0, 1, (hours, 2)),
        B=sparse.hstack([0 * identity, identity]),
        b=np.ones(hours),
        B_eq=sparse.hstack([identity, 0.9 * sparse.eye_array(hours, k=-1) - identity]),
        b_eq=np.ones(hours),
        x_bounds=(-2, 2),
        y_bounds=(0, 3),
    )
    costs = np.hstack([rng.uniform(1, 2, (2, hours)), np.zeros((2, hours))])
    return problem, jb.Scenarios(c=costs, b_eq=rng.uniform(0.5, 1.5, (2, hours)))


def storage_lps(problem, scenarios, x):
    B, B_eq = map(sparse.csr_array, (problem.B, problem.B_eq))
    return [linprog(s.c, B, problem.b - problem.A @ x, B_eq, s.b_eq, (0, 3)) for s in scenarios]


def test_a_large_sparse_follower_works_under_jit_vmap_and_grad():
    problem, scenarios = storage(350)
    points = np.array([[0.3, 0.2], [-2, -2]])

    def expected(scenarios, x):
        lps = storage_lps(problem, scenarios, x)
        prices = np.array([np.append(lp.ineqlin.marginals, lp.eqlin.marginals) for lp in lps])
        return problem.d_x @ x + np.mean([problem.d_y @ lp.x for lp in lps]) + (prices**2).sum()

    def value(scenarios, x):
        prices = jb.outcomes(problem, scenarios, x).prices
        return jb.objective(problem, scenarios)(x) + (jax.numpy.nan_to_num(prices) ** 2).sum()

    run = quick_jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0)))
    values, slopes = run(scenarios, points)
    assert values.tolist() == [pytest.approx(expected(scenarios, points[0])), np.inf]
    rng = np.random.default_rng(0)
    start = (scenarios, points[0])
    step = jax.tree.map(lambda array: 1e-7 * rng.normal(size=array.shape), start)
    high, low = (
        expected(*jax.tree.map(lambda a, h, sign=sign: a + sign * h, start, step))
        for sign in (1, -1)
    )
    change = sum(jax.tree.leaves(jax.tree.map(lambda g, h: (g[0] * h).sum(), slopes, step)))
    assert change == pytest.approx((high - low) / 2, rel=1e-4)
    assert not any(slope[1].any() for slope in jax.tree.leaves(slopes))
    found = quick_jit(lambda x: jb.respond(problem, x, scenarios[1]))(points[0].astype("float32"))
    np.testing.assert_allclose(found.y, storage_lps(problem, scenarios, points[0])[1].x, atol=1e-5)


def test_the_slope_of_a_large_follower_whose_tie_a_coupling_row_decides():
    """Any purchase is optimal at no cost, and the leader takes as much as its row allows."""
    problem, _ = storage(350)
    bought = np.repeat([1.0, 0], 350)
    problem = problem.replace(d_y=-bought, A_leader=[[-3, 0]], B_leader=[bought], b_leader=[360])
    theta = jb.objective(problem, np.zeros(700))
    value, slope = quick_jit(jax.value_and_grad(theta))(np.array([0.3, 0.2]))
    assert value == pytest.approx(0.4 - 360.9)
    np.testing.assert_allclose(slope, [1 - 3, 0.5], atol=1e-9)


def test_a_large_sparse_follower_is_never_made_dense():
    problem, scenarios = storage(2500)
    tracemalloc.start()
    value = jax.value_and_grad(jb.objective(problem, scenarios[:1]))(np.array([0.3, 0.2]))
    finite = all(np.isfinite(part).all() for part in value)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert finite
    assert peak < 8 * 2500 * 5000 / 2


@pytest.mark.parametrize("problem", [storage(200)[0], households([8] * 80)[0]], ids=["one", "many"])
def test_followers_that_fit_the_kernel_need_no_callback(problem):
    theta = jb.objective(problem, np.ones((2, problem.ny)), max_pieces=0)
    point = jax.ShapeDtypeStruct((2,), np.float32)
    exported = jax.export.export(jax.jit(jax.grad(theta)), platforms=["cuda", "tpu"])(point)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
