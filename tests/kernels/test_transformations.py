"""`objective` and `respond` under JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from compiling import quick_jit

import jaxbilevel as jb

PROBLEM = jb.instances.dense(2, 3, 6, seed=1)
RNG = np.random.default_rng(0)
COSTS, POINTS = RNG.normal(size=(5, 3)), RNG.uniform(-0.4, 0.4, (6, 2))
WEIGHTS = RNG.uniform(1, 2, 5)
both_kinds = pytest.mark.parametrize("max_pieces", [1000, 0], ids=["table", "simplex"])


def differences(function, x, step=1e-6):
    shifts = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])


@pytest.fixture(scope="module")
def slopes():
    return np.array([differences(lambda x: oracles.theta(PROBLEM, x, COSTS), x) for x in POINTS])


ORDERS = {
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "jacfwd of vmap of jit": lambda f: jax.jacfwd(lambda xs: jax.vmap(jax.jit(f))(xs).sum()),
    "grad of scan": lambda f: jax.grad(
        lambda xs: jax.lax.scan(lambda total, x: (total + f(x), None), 0.0, xs)[0]
    ),
    "grad of nested vmaps of checkpoint": lambda f: jax.grad(
        lambda xs: jax.vmap(jax.vmap(jax.checkpoint(f)))(xs.reshape(2, 3, 2)).sum()
    ),
}


@both_kinds
@pytest.mark.parametrize("order", ORDERS)
def test_slopes_match_differences_of_highs_in_any_order(order, max_pieces, slopes):
    theta = jb.objective(PROBLEM, COSTS, max_pieces=max_pieces)
    np.testing.assert_allclose(quick_jit(ORDERS[order](theta))(POINTS), slopes, atol=1e-7)


@both_kinds
def test_second_derivatives(max_pieces, slopes):
    theta = jb.objective(PROBLEM, COSTS, max_pieces=max_pieces)
    hessian = quick_jit(jax.hessian(lambda x: theta(x) ** 2 / 2))(POINTS[0])
    np.testing.assert_allclose(hessian, np.outer(slopes[0], slopes[0]), atol=1e-7)


@both_kinds
@pytest.mark.parametrize("risk", [None, jb.CVaR(0.55, mean_weight=0.2)], ids=["mean", "cvar"])
def test_derivatives_in_the_weights(risk, max_pieces):
    def value(weights):
        theta = jb.objective(PROBLEM, COSTS, weights=weights, risk=risk, max_pieces=max_pieces)
        assert theta.uses_table == bool(max_pieces)
        return theta(POINTS[0])

    expected = differences(
        lambda w: oracles.theta(PROBLEM, POINTS[0], COSTS, w, risk=risk), WEIGHTS
    )
    np.testing.assert_allclose(quick_jit(jax.grad(value))(WEIGHTS), expected, atol=1e-7)


def test_derivatives_in_the_data_of_a_problem_built_from_traced_arrays():
    def value(x, data):
        problem = jb.Problem(**data, x_bounds=(-1, 1), y_bounds=(-1, 1))
        return jb.objective(problem, COSTS)(x)

    data = {field: jnp.asarray(getattr(PROBLEM, field)) for field in ("d_x", "d_y", "A", "B", "b")}
    gradient = quick_jit(jax.grad(value, 1))(POINTS[0], data)
    forward = quick_jit(lambda change: jax.jvp(lambda d: value(POINTS[0], d), [data], [change])[1])
    rng = np.random.default_rng(1)
    for field in data:
        change = rng.normal(size=data[field].shape)

        def moved(step, field=field, change=change):
            problem = PROBLEM.replace(**{field: data[field] + step[0] * change})
            return oracles.theta(problem, POINTS[0], COSTS)

        expected = pytest.approx(differences(moved, np.zeros(1))[0], abs=1e-6)
        assert abs(expected.expected) > 1e-3
        assert (gradient[field] * change).sum() == expected
        assert forward(jax.tree.map(np.zeros_like, data) | {field: change}) == expected


def test_grad_with_respect_to_a_whole_problem_is_finite_beside_missing_bounds():
    problem = jb.instances.diamond()
    gradient = quick_jit(jax.grad(lambda p: jb.objective(p, [[1], [-1]])([0.2, 0.3])))(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    np.testing.assert_allclose(gradient.d_x, [0.2, 0.3])
    np.testing.assert_allclose(np.sort(gradient.b), [-2, 0, 0, 2], atol=1e-12)


def test_vmap_over_problems_cost_samples_and_points():
    problems = [jb.instances.dense(2, 3, 6, seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    samples = np.stack([COSTS, -COSTS, COSTS[::-1] + 1])
    found = quick_jit(jax.vmap(lambda p, costs: jax.vmap(jb.objective(p, costs))(POINTS[:2])))
    pairs = zip(problems, samples, strict=True)
    expected = [[oracles.theta(p, x, costs) for x in POINTS[:2]] for p, costs in pairs]
    np.testing.assert_allclose(found(stacked, samples), expected, atol=1e-9)


@both_kinds
def test_on_a_wall_the_gradient_is_that_of_one_adjacent_piece(max_pieces):
    theta = jb.objective(jb.instances.diamond(), [[1], [-1]], max_pieces=max_pieces)
    walls = np.array([[0, 0], [0, 0.5], [0.5, 0], [0, -1], [0.5, 0.5]])
    for x, gradient in zip(walls, quick_jit(jax.vmap(jax.grad(theta)))(walls), strict=True):
        # θ = 2x₁ + x₂ + 2|x₁| + 2 − 2|x₂|
        signs = (np.asarray(gradient) - [2, 1]) / [2, -2]
        np.testing.assert_allclose(abs(signs), 1)
        assert (signs * x >= 0).all()


@both_kinds
def test_an_infeasible_point_keeps_nan_out_of_the_other_gradients(max_pieces):
    def loss(points, weights, b):
        problem = PROBLEM.replace(x_bounds=(-10, 10), b=PROBLEM.b if max_pieces else b)
        values = jax.vmap(jb.objective(problem, COSTS, weights=weights))(points)
        return values.sum()

    differentiate = quick_jit(jax.value_and_grad(loss, (0, 1, 2)))
    outside = [[9, 9], [20, 0], [np.inf, 0]]  # for the follower, for the leader, for both
    value, found = differentiate(np.vstack([POINTS[0], outside]), WEIGHTS, PROBLEM.b)
    _, repeated = differentiate(np.tile(POINTS[0], (1 + len(outside), 1)), WEIGHTS, PROBLEM.b)
    assert value == np.inf
    assert not found[0][1:].any()
    np.testing.assert_allclose(found[0][0], repeated[0][0])
    for one, all_alike in zip(found[1:], repeated[1:], strict=True):
        np.testing.assert_allclose(one * (1 + len(outside)), all_alike, atol=1e-12)


@both_kinds
def test_new_numbers_do_not_compile_again(max_pieces):
    traces = []

    @quick_jit
    def run(theta, problem, x):
        traces.append(None)
        return theta(x) + jb.respond(problem, x, COSTS[0]).y[0]

    for seed in range(4):
        problem, costs = jb.instances.dense(2, 3, 6, seed), COSTS + seed
        found = run(jb.objective(problem, costs, max_pieces=max_pieces), problem, POINTS[seed])
        y = oracles.follower(problem, POINTS[seed], COSTS[0])[1]
        assert found == pytest.approx(oracles.theta(problem, POINTS[seed], costs) + y[0])
    assert len(traces) == 1


@both_kinds
def test_jax_defaults_give_float32(max_pieces, slopes):
    with jax.enable_x64(False):
        theta = jb.objective(PROBLEM, jnp.asarray(COSTS), max_pieces=max_pieces)
        values, gradients = quick_jit(jax.vmap(jax.value_and_grad(theta)))(POINTS)
    assert values.dtype == gradients.dtype == np.float32
    assert theta.uses_table == bool(max_pieces)
    expected = [oracles.theta(PROBLEM, x, COSTS) for x in POINTS]
    np.testing.assert_allclose(values, expected, atol=1e-5)
    np.testing.assert_allclose(gradients, slopes, atol=1e-4)


def kernels():
    coupled = PROBLEM.replace(A_leader=[[1, 0]], B_leader=[[1, 0, 0]], b_leader=[1.2])

    def slope(theta, x):
        return jax.value_and_grad(theta)(x)

    def response(problem, x):
        return jax.jacrev(lambda x: jb.respond(problem, x, COSTS[0]).y)(x)

    return {
        "table": (slope, jb.objective(coupled, COSTS, risk=jb.CVaR(0.5))),
        "simplex": (slope, jb.objective(coupled, COSTS, max_pieces=0)),
        "respond": (response, jax.device_put(PROBLEM)),
    }


@pytest.mark.parametrize("name", ["table", "simplex", "respond"])
def test_kernels_export_for_accelerators_without_callbacks(name):
    function, data = kernels()[name]
    batched = jax.jit(lambda points: jax.vmap(function, (None, 0))(data, points))
    points = jax.ShapeDtypeStruct((5000, 2), np.float32)
    exported = jax.export.export(batched, platforms=["cuda", "tpu"])(points)
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", exported.mlir_module())


@both_kinds
def test_hot_loops_move_nothing_between_host_and_device(max_pieces):
    theta = jb.objective(PROBLEM, COSTS, max_pieces=max_pieces)
    points = jax.device_put(POINTS)
    with jax.transfer_guard("disallow"):
        values = jax.vmap(theta)(points)
    assert values[0] == pytest.approx(oracles.theta(PROBLEM, POINTS[0], COSTS))


def test_respond_moves_nothing_either_and_marks_traced_data_that_are_not_numbers():
    responses = quick_jit(jax.vmap(jb.respond, (None, 0, None)))
    problem, points, c = jax.device_put((PROBLEM, POINTS, COSTS[0]))
    with jax.transfer_guard("disallow"):
        status = responses(problem, points, c).status
    assert not status.any()
    for field in ("A", "B", "b", "d_y"):
        spoil = {jax.tree_util.GetAttrKey(field): np.nan}
        bad = jax.tree.map_with_path(
            lambda path, a, spoil=spoil: a * spoil.get(path[0], 1), problem
        )
        assert (responses(bad, points, c).status == jb.ResponseStatus.NOT_CONVERGED.value).all()
