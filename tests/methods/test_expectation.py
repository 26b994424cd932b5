import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.special import ndtr

import jaxbilevel as jb
from jaxbilevel._geometry.fiber_map import all_pieces, shared_walls
from jaxbilevel._geometry.polyhedron import polyhedron_of
from jaxbilevel._kernels.labels import label_keys

KEY = jax.random.key(0)
TWO_ITEMS = jb.instances.knapsack(weights=[1, 2])


def two_item_centroid(x):
    """The paper's closed form, with the angle arccos(2/√5)."""
    share = np.arccos(2 / np.sqrt(5)) / (2 * np.pi)
    if x <= 1:
        terms = [(0.25 + share, 0, x / 2), (0.5 - share, x, 0)]
    else:
        upper = [(0.25 + share, 0, x / 2)] if x <= 2 else [(0.25, 0, 1), (share, x - 2, 1)]
        terms = [*upper, (0.25, 1, 0), (0.25 - share, 1, (x - 1) / 2)]
    return sum(weight * np.array(vertex) for weight, *vertex in terms)


def box_follower(ny, **keywords):
    """The follower takes yᵢ = x where its cost is negative, and 0 elsewhere."""
    rows = {"A": -np.ones((ny, 1)), "B": np.eye(ny), "b": np.zeros(ny)}
    bounds = {"x_bounds": (0, 1), "y_bounds": (0, None)}
    return jb.Problem(d_x=[0], d_y=np.arange(1, ny + 1), **rows, **bounds, **keywords)


def test_the_two_item_knapsack_has_the_papers_centroid():
    theta = jb.objective(TWO_ITEMS, jb.Sphere(2))
    points = np.append(np.linspace(0, 3, 25), [1 - 1e-13, 1 + 1e-13, 2 - 1e-10])
    expected = np.array([two_item_centroid(x) for x in points])
    np.testing.assert_allclose(jax.vmap(theta.centroid)(points), expected, rtol=0, atol=1e-12)
    values = expected.sum(1) - points / 4
    np.testing.assert_allclose(jax.vmap(theta)(points), values, rtol=0, atol=1e-12)
    assert theta.error == 0


def test_the_belief_lists_the_vertices_with_their_angles():
    theta = jb.objective(TWO_ITEMS, jb.Sphere(2))
    vertices, probabilities = map(np.asarray, jax.jit(theta.belief)(jnp.array([0.5])))
    share, order = np.arctan(0.5) / (2 * np.pi), np.argsort(-probabilities)
    np.testing.assert_allclose(probabilities[order[:4]], [0.5 - share, 0.25 + share, 0.25, 0])
    np.testing.assert_allclose(vertices[order[:3]], [[0.5, 0], [0, 0.25], [0, 0]], atol=1e-15)
    assert not theta.belief([3.1]).probabilities.any() and np.isnan(theta.centroid([3.1])).all()


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_walls_corners_and_the_outside_under_transformations(dtype):
    theta = jb.objective(jb.instances.diamond(), jb.Sphere(1))
    grid = np.stack(np.meshgrid(*[np.arange(-10, 11) / 8] * 2), axis=2).reshape(-1, 2)
    both = jax.jit(lambda theta, points: jax.vmap(jax.value_and_grad(theta))(points))
    values, slopes = map(np.asarray, both(theta, grid.astype(dtype)))
    inside, (u, v) = abs(grid).sum(1) <= 1, grid.T
    expected = np.where(inside, 2 * u + v + 2 * (abs(u) + 1 - abs(v)), np.inf)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, expected, atol=30 * np.finfo(dtype).eps)
    sides = (slopes[inside] - [2, 1]) / [2, -2]
    np.testing.assert_allclose(abs(sides), 1, atol=1e-5)
    assert (sides * grid[inside] >= 0).all() and not slopes[~inside].any()
    assert np.isnan(theta([np.nan, 0])) and not jax.hessian(theta)(jnp.array([0.2, 0.1])).any()


@pytest.mark.parametrize("seed", range(6))
def test_degenerate_problems_agree_with_a_large_sample_at_their_lattice_points(seed):
    ny = 3 + seed % 2
    problem, _ = oracles.degenerate(seed, ny=ny)
    root = np.random.default_rng(seed).normal(size=(ny, ny))
    distribution = [
        *(
            jb.Sphere(ny),
            jb.Uniform(root[0] - 1, root[0] + 1),
            jb.Normal(0 * root[0], abs(root[1])),
        ),
        *(jb.Normal(0 * root[0], cov=root @ root.T), jb.LogNormal(root[0], 1)),
        jb.Normal(root[0], cov=root @ root.T),
    ][seed]
    risk = jb.CVaR(0.7, mean_weight=0.3) if seed % 3 == 2 else None
    grid = np.stack(np.meshgrid(*[np.arange(-2.0, 3)] * 2), axis=2).reshape(-1, 2)
    theta = jb.objective(problem, distribution, risk=risk)
    assert (theta.error == 0) == (seed in (0, 2, 3))  # an equality leaves seed 3 three variables
    exact = np.asarray(jax.vmap(theta)(grid))
    samples = np.asarray(distribution.sample(KEY, 6000)).reshape(12, -1, ny)
    estimates = np.array([jax.vmap(jb.objective(problem, c, risk=risk))(grid) for c in samples])
    inside = np.isfinite(exact)
    assert inside.any() and (exact[~inside] == estimates[0, ~inside]).all()
    allowed = 5 * estimates[:, inside].std(0, ddof=1) / np.sqrt(12) + theta.error + 1e-9
    assert (abs(estimates[:, inside].mean(0) - exact[inside]) <= allowed).all()


def test_single_precision_on_the_edge_of_a_sliver():
    problem = jb.instances.diamond().replace(A_leader=[[1, -3], [-1, 3]], b_leader=[1e-7, 1e-7])
    v = np.linspace(-0.24, 0.24, 101)
    points = jnp.asarray(np.column_stack([3 * v + 1e-7, v]), jnp.float32)
    values = jax.vmap(jb.objective(problem, jb.Sphere(1)))(points)
    np.testing.assert_allclose(values, 7 * v + 2 + 4 * abs(v), atol=1e-5)


def test_single_precision_on_a_wall_that_runs_along_a_sliver():
    rows = {"A_leader": [[1, -1], [-1, 1]], "b_leader": [1e-5, 1e-5], "x_bounds": (-1, 1)}
    problem = jb.Problem(d_x=[1, 0], d_y=[1], A=[[1, -1]], B=[[-1]], b=[0], y_bounds=(0, 1), **rows)
    v = np.linspace(-1, 1, 101)
    values = jax.vmap(jb.objective(problem, jb.Sphere(1)))(jnp.asarray(np.c_[v, v], jnp.float32))
    np.testing.assert_allclose(values, v + 0.5, atol=1e-5)


def test_single_precision_never_counts_a_piece_twice():
    theta = jb.objective(jb.instances.dense(2, 3, 5), jb.Sphere(3))
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 2)).astype(np.float32)
    single, double = (np.asarray(jax.vmap(theta)(jnp.asarray(points, t))) for t in ("f4", "f8"))
    inside = np.isfinite(double)
    np.testing.assert_allclose(single[inside], double[inside], atol=1e-4)


@pytest.mark.parametrize(
    ("distribution", "negative"),
    [
        (jb.Sphere(5), np.full(5, 0.5)),
        (jb.Normal([-1, 0.3, 2, 0.1, 4.5], 1), ndtr(-np.array([-1, 0.3, 2, 0.1, 4.5]))),
        (jb.Uniform([-1, -2, 1, -3, -1], [2, 5, 2, -1, 0.1]), [1 / 3, 2 / 7, 0, 1, 1 / 1.1]),
        (jb.LogNormal([-1, 1, -2, 3, 1], 2), [1, 0, 1, 0, 0]),
    ],
)
def test_the_stated_error_is_small_and_covers_the_true_one(distribution, negative):
    theta = jb.objective(box_follower(5), distribution)
    assert abs(float(theta([1.0])) - np.arange(1, 6) @ negative) <= theta.error < 2e-3


@pytest.mark.parametrize(("ties", "tied"), [("optimistic", 0), ("pessimistic", 1)])
def test_costs_that_tie_with_positive_probability_follow_the_rule(ties, tied):
    def centroid(distribution):
        return jb.objective(box_follower(2), distribution, ties=ties).centroid([1.0])

    np.testing.assert_allclose(centroid(jb.Normal([0, 0], [1, 0])), [0.5, tied], atol=1e-12)
    np.testing.assert_allclose(centroid(jb.Uniform([-1, 0], [3, 0])), [0.25, tied], atol=1e-4)
    np.testing.assert_allclose(centroid(jb.Normal([-1, 0], 0)), [1, tied], atol=1e-12)
    opposed = jb.Normal([0, 0], cov=[[1, -1], [-1, 1]])
    worst = jb.objective(box_follower(2), opposed, ties=ties, risk=jb.CVaR(1))
    assert worst([1.0]) == pytest.approx(2)


def test_the_sphere_is_that_of_the_users_units():
    # Presolve scales y₂ by a thousand, which would turn the angles if the costs stayed behind.
    problem = jb.instances.knapsack(weights=[1, 1000]).replace(y_bounds=[(0, 1), (0, 1e-3)])
    share = np.arctan(1e-3) / (2 * np.pi)
    expected = [0.5 * (0.5 - share), 0.5e-3 * (0.25 + share)]
    np.testing.assert_allclose(jb.objective(problem, jb.Sphere(2)).centroid([0.5]), expected)


def test_levels_that_presolve_fixes():
    fixed_y = jb.Problem(d_x=[1], d_y=[2], A_eq=[[1]], B_eq=[[-1]], b_eq=[0], x_bounds=(0, 1))
    for distribution in (jb.Sphere(1), jb.Uniform(-1, 2)):
        assert jb.objective(fixed_y, distribution)([0.5]) == pytest.approx(1.5)
    theta = jb.objective(TWO_ITEMS.replace(x_bounds=(1, 1)), jb.Sphere(2))
    np.testing.assert_allclose(theta.centroid([1.0]), two_item_centroid(1))
    assert theta([1.1]) == -np.inf


def test_the_sample_optimum_tends_to_the_true_one():
    true = max(two_item_centroid(x).sum() - x / 4 for x in range(4))
    method = jb.MonteCarlo(n_train=50, n_test=0)

    def typical_error(n):
        samples = np.random.default_rng(n).normal(size=(8, n, 2))
        return np.mean(
            [abs(s.value - true) for s in jb.solve_many(TWO_ITEMS, samples, method, key=KEY)]
        )

    errors = [typical_error(n) for n in (30, 500, 8000)]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] and errors[2] < 0.01
    assert jb.solve(TWO_ITEMS, jb.Sphere(2), method, key=KEY).value == pytest.approx(
        true, abs=1e-12
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernels_export_without_a_host_callback(platform):
    problem = jb.instances.dense(2, 3, 4)
    fibers, theta = jb.fiber_map(problem), jb.objective(problem, jb.Sphere(3), risk=jb.CVaR(0.5))
    polytopes = shared_walls(all_pieces(polyhedron_of(problem), 1000).walls)
    shared = jax.device_put((polytopes, np.arange(len(polytopes.sides), dtype=np.uint64)))

    @jax.jit
    def everything(fibers, theta, shared, points):
        functions = fibers.label, fibers.vertices, theta.centroid, jax.value_and_grad(theta)
        return [jax.vmap(function)(points) for function in functions], label_keys(shared, points)

    arguments = fibers, theta, shared, jnp.zeros((3000, 2))
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: everything(*tree.unflatten(leaves)))
    module = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
    assert "custom_call" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general " in line)
    if platform == "cuda":
        with jax.transfer_guard("disallow"):
            everything(*arguments)


def test_what_is_built_under_jit_stays_readable():
    problem, x = jax.device_put(TWO_ITEMS), jnp.array([0.5])
    normal = jb.Normal(jnp.array([-1.0, 0.5]), jnp.ones(2))

    def built(x):
        theta, maps = jb.objective(problem, normal), np.asarray(jb.fiber_map(problem).maps)
        return theta(x), theta.error, maps

    for inside, outside in zip(jax.jit(built)(x), built(x), strict=True):
        np.testing.assert_allclose(inside, outside, rtol=1e-12)


def test_what_cannot_work_is_refused_by_name():
    diamond = jb.instances.diamond()
    with pytest.raises(jb.InputError, match="Coupling rows"):
        jb.objective(diamond.replace(A_leader=[[0, 0]], B_leader=[[1]], b_leader=[1]), jb.Sphere(1))
    with pytest.raises(jb.InputError, match="costs has 2 variables"):
        jb.objective(diamond, jb.Sphere(2))
    with pytest.raises(jb.InputError, match="traced"):
        jax.grad(lambda mean: jb.objective(diamond, jb.Normal(mean, 1))([0, 0]))(jnp.ones(1))
