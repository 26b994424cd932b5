"""The speed of `respond` and θ beside other LP solvers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks import harness, workloads
from benchmarks.harness import Row, Settings, SkippedError, Table
from benchmarks.lp_peers import JAX_PEERS, MPAX_ITERATIONS, every_pair, highs_baseline
from benchmarks.workloads import Instance
from jaxbilevel._kernels import box_programs
from jaxbilevel._lp.boxes import box_minima

AGREEMENT = 1e-7
SPEEDUP = "× HiGHS loop"
_PEER_SECONDS = 60
_SHARE = "% of matmul rate"
_BASELINE = (
    "The baseline is one warm-started `highspy` model on one core, with presolve off, the costs in "
    "the inner loop and the faster of its two simplex methods. Rates exclude compilation, and are "
    "the best of ten calls. "
)


def respond(settings: Settings) -> Table:
    """`respond` against the HiGHS loop, linrax, MPAX and cvxpylayers."""
    # The shape, then the points for us, for HiGHS and for the JAX peers.
    cases = settings.size(
        [((3, 10, 20), 1000, 20, 2), ((10, 50, 100), 40, 4, 0)], [((2, 3, 6), 8, 2, 1)]
    )
    rows, peak = [], _matrix_product_rate(settings)
    for shape, n, n_highs, n_peers in cases:
        instance = workloads.dense(settings, *shape)
        points, costs = workloads.feasible_points(instance.problem, n), instance.costs
        y, baseline = highs_baseline(instance.problem, points[:n_highs], costs)
        optima = (y * costs[None]).sum(2)
        found = {"HiGHS loop": {"LPs/s": baseline}}
        found |= _on_each_layout(_respond_row, settings, instance, points, optima, peak)
        found["jaxbilevel, no cost repeated"] = _respond_row(instance, points, optima, peak, True)
        for name in JAX_PEERS if n_peers else ():
            arguments = name, instance, points[:n_peers], optima[:n_peers]
            try:
                found[name] = harness.in_fresh_process(_peer_row, *arguments, timeout=_PEER_SECONDS)
            except (SkippedError, TimeoutError) as reason:
                found[name] = {"Note": f"skipped: {reason}"}
        rows += _rows(instance, found, "LPs/s", baseline)
    note = (
        f"Every pair of a point and one of 100 costs. {_BASELINE}`respond` starts each LP from a "
        "near one with the same cost, so a second row shows it where there is none. The JAX peers"
        f" have their default tolerances, and MPAX at most {MPAX_ITERATIONS:,} iterations; their "
        "compile time is that of a first call less a second. The error is in c·y, against HiGHS. "
        "The share counts "
        f"the arithmetic of the pivots alone, against {peak / 1e9:.0f} GFLOP/s in a matrix product."
    )
    return Table("Follower LPs", note, rows)


def objective(settings: Settings) -> Table:
    """θ from its table against the HiGHS loop."""
    cases = settings.size([((2, 5, 10), 400_000), ((3, 10, 20), 100_000)], [((2, 3, 6), 100)])
    rows, peak = [], _matrix_product_rate(settings)
    for shape, n in cases:
        _, problem, costs, _ = instance = workloads.dense(settings, *shape)
        points = workloads.feasible_points(problem, n)
        checked = points[: settings.size(20, 2)]
        y, rate = highs_baseline(problem, checked, costs)
        values = checked @ problem.d_x + y.mean(1) @ problem.d_y
        found = {"HiGHS loop": {"Points/s": rate / len(costs)}}
        found |= _on_each_layout(_objective_row, settings, instance, points, values, peak)
        rows += _rows(instance, found, "Points/s", rate / len(costs))
    note = (
        f"{len(costs)} costs. {_BASELINE}Set-up is the building of the table. The share counts one "
        f"affine map per piece and point, against {peak / 1e9:.0f} GFLOP/s in a matrix product."
    )
    return Table("The objective θ", note, rows)


def inner(settings: Settings) -> Table:
    """The kernels inside the methods: box LPs and label tests."""
    peak, n = _matrix_product_rate(settings), settings.size(40_000, 300)
    rows = [_box_row(n, peak), _label_row(workloads.dense(settings, 2, 5, 10).problem, n, peak)]
    note = (
        "Box LPs have 5 variables and 16 random rows, and count the arithmetic of their pivots. "
        "Labels are those of dense-2-5-10, and count one affine map per distinct wall. A matrix "
        f"product ran at {peak / 1e9:.0f} GFLOP/s."
    )
    return Table("Inner kernels", note, rows)


def _box_row(lanes: int, peak: float, m: int = 16, n: int = 5) -> Row:
    rng, box, pivots = np.random.default_rng(0), np.ones((lanes, n)), []
    normals = workloads.sphere(lanes * m, n).reshape(lanes, m, n)
    rows = np.concatenate([normals, rng.uniform(0, 1, (lanes, m, 1))], axis=2)
    arguments = rows, -box, box, rng.normal(size=box.shape)
    found, seconds = harness.fastest(lambda: box_minima(*arguments, compiled=True))

    def counting_loop(lp: Any, state: Any, _: int) -> Any:
        while state.active.any():
            pivots.append(state.active.mean())
            state = box_programs.pivot(lp, state)
        return state

    checked = [array[:50] for array in arguments]
    box_programs.box_minima(*checked, counting_loop)
    optima = [
        linprog(c, own[:, :-1], own[:, -1], bounds=(-1, 1)).fun
        for own, c in zip(checked[0], checked[3], strict=True)
    ]
    harness.check_agreement("box LPs", (found.point[:50] * checked[3]).sum(1), optima, AGREEMENT)
    share = float(100 * lanes * sum(pivots) * 2 * n * (2 * n + m) / seconds / peak)
    return {"Kernel": "Box LPs, from host arrays", "Per second": lanes / seconds, _SHARE: share}


def _label_row(problem: jb.Problem, n: int, peak: float) -> Row:
    fibers, points = jb.fiber_map(problem), workloads.feasible_points(problem, n)
    kernel = harness.compiled(jax.vmap(fibers.label), points)[0]
    seconds = harness.fastest(kernel, jnp.asarray(points))[1]
    share = 100 * n * len(fibers._polytopes.planes) * 2 * problem.nx / seconds / peak
    return {
        "Kernel": f"Labels over {fibers.n_pieces:,} pieces",
        "Per second": n / seconds,
        _SHARE: share,
    }


def _rows(instance: Instance, found: dict[str, Row], unit: str, baseline: float) -> list[Row]:
    return [
        {"Instance": instance.name, "Solver": solver}
        | ({unit: row[unit], SPEEDUP: row[unit] / baseline} if unit in row else {})
        | row
        for solver, row in found.items()
    ]


def _on_each_layout(measure: Any, settings: Settings, *arguments: Any) -> dict[str, Row]:
    """Measure on the visible devices and, on a CPU, also with one device per core."""
    rows = {"jaxbilevel": measure(*arguments)}
    cores = harness.cores()
    if jax.default_backend() == "cpu" and jax.device_count() == 1 < cores and not settings.quick:
        rows[f"jaxbilevel, {cores} CPU devices"] = harness.in_fresh_process(
            measure, *arguments, cpu_devices=cores
        )
    return rows


def _sharded(points: np.ndarray) -> jax.Array:
    n = jax.device_count()
    mesh = jax.make_mesh((n,), ("points",), (AxisType.Auto,))
    whole = np.resize(points, (-(-len(points) // n) * n, points.shape[1]))
    return jax.device_put(whole, NamedSharding(mesh, PartitionSpec("points")))


def _respond_row(
    instance: Instance, points: Any, optima: Any, peak: float, cold: bool = False
) -> Row:
    problem, arguments = instance.problem, (_sharded(points), instance.costs)

    def respond(x: Any, c: Any) -> jb.Response:
        # A factor that depends on x keeps the optimum, and hides that the costs are the same.
        return jb.respond(problem, x, c * (2 + jnp.sin(x.sum())) if cold else c)

    kernel, compiling = harness.compiled(every_pair(respond), *arguments)
    response, seconds = harness.fastest(kernel, *arguments)
    values = (np.asarray(response.y) * instance.costs[None]).sum(2)
    harness.check_agreement("respond's status", response.status, 0, 0)
    # A pivot multiplies by the basis inverse, updates it, and multiplies by the rows.
    operations = (
        np.asarray(response.steps).sum() * 2 * problem.ny * (2 * problem.ny + len(problem.b))
    )
    return {
        "LPs/s": values.size / seconds,
        "Compile s": compiling,
        "Error": harness.check_agreement("respond", values[: len(optima)], optima, AGREEMENT),
        _SHARE: float(100 * operations / seconds / peak),
    }


def _peer_row(name: str, instance: Instance, points: Any, optima: Any) -> Row:
    solver, arguments = JAX_PEERS[name](instance.problem), (points, instance.costs)
    first = harness.timed(solver, *arguments)[1]
    y, seconds = harness.timed(solver, *arguments)
    return {
        "LPs/s": optima.size / seconds,
        "Compile s": max(first - seconds, 0.0),
        "Error": harness.largest_error((np.asarray(y) * instance.costs[None]).sum(2), optima),
    }


def _objective_row(instance: Instance, points: Any, expected: Any, peak: float) -> Row:
    theta, building = harness.timed(jb.objective, instance.problem, instance.costs)
    arguments = theta, _sharded(points)
    kernel, compiling = harness.compiled(lambda theta, points: jax.vmap(theta)(points), *arguments)
    values, seconds = harness.fastest(kernel, *arguments)
    values = np.asarray(values)
    pieces = int(np.isfinite(theta._source.scores[..., -1]).sum())
    return {
        "Points/s": len(values) / seconds,
        "Pieces": pieces,
        "Set-up s": building,
        "Compile s": compiling,
        "Error": harness.check_agreement("θ", values[: len(expected)], expected, AGREEMENT),
        _SHARE: 100 * len(values) * pieces * 2 * instance.problem.nx / seconds / peak,
    }


def _matrix_product_rate(settings: Settings) -> float:
    """Floating-point operations per second in large float64 products, on all devices."""
    n = settings.size(1536 if jax.default_backend() == "cpu" else 8192, 64)
    square = np.random.default_rng(0).normal(size=(n, n))
    arguments = _sharded(square), jnp.asarray(square)
    return 2 * n**3 / harness.fastest(jax.jit(jnp.matmul), *arguments, repeats=4)[1]
