"""Four CPU devices give the answers of one. JAX fixes their number, hence a second process."""

import json
import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from compiling import quick_jit
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxbilevel as jb
from jaxbilevel._kernels.pivoting import Programs
from jaxbilevel._lp import dense
from jaxbilevel._methods.sampling import regions
from jaxbilevel._runtime import devices

AXES = {"auto": AxisType.Auto, "explicit": AxisType.Explicit, "manual": AxisType.Explicit}
KERNELS = ("table", "simplex", "respond", "distribution")


def kernel_answers(axis_types):
    """Each kernel on more points than one chunk holds, and on how many shards its result is."""
    problem, rng = jb.instances.dense(2, 3, 6), np.random.default_rng(0)
    costs, points = rng.normal(size=(8, 3)), rng.uniform(-1, 1, (2404, 2))
    kernels = {
        "table": jax.value_and_grad(jb.objective(problem, costs)),
        "simplex": jax.value_and_grad(jb.objective(problem, costs, max_pieces=0)),
        "respond": lambda x: jb.respond(problem, x, costs[0]).y,
        "distribution": jax.value_and_grad(jb.objective(problem, jb.Sphere(3))),
    }
    answers = {}
    for axes in axis_types:
        mesh = jax.make_mesh((jax.device_count(),), ("points",), (AXES[axes],))
        spec = PartitionSpec("points")
        sharded = jax.device_put(points, NamedSharding(mesh, spec))
        for name, kernel in kernels.items():
            batched = jax.vmap(kernel)
            if axes == "manual":
                batched = jax.shard_map(batched, mesh=mesh, in_specs=spec, out_specs=spec)
            results = jax.tree.leaves(quick_jit(batched)(sharded))
            answers[f"{name}-{axes}"] = np.column_stack(jax.device_get(results)).tolist()
            answers[f"{name}-{axes}-shard"] = len(results[0].addressable_shards[0].data)
    return answers


def solver_answers():
    problems = [jb.instances.dense(2, 5, 10, seed) for seed in range(5)]
    costs, key = np.random.default_rng(0).normal(size=(40, 5)), jax.random.key(0)
    sampled = jb.solve(problems[0], costs, jb.MonteCarlo(n_train=500, n_test=500), key=key)
    found = {
        "solve": [jb.solve(problems[1], costs)],
        "monte-carlo": [sampled],
        "solve_many": jb.solve_many(problems, costs),
    }
    answers = {name: [[s.value, *s.x] for s in solutions] for name, solutions in found.items()}
    assert sampled.volume_error > 0
    return answers | {"volume-error": sampled.volume_error, "programs": program_answers()}


def program_answers():
    """More LPs than the devices take at once, and no multiple of that."""
    rng, lanes = np.random.default_rng(0), 9001
    rows, rhs = rng.normal(size=(4, 3)), rng.uniform(0.1, 1, (lanes, 10))
    lp = Programs(rows, rhs, rng.normal(size=(lanes, 3)), rng.normal(size=(1, 3)))
    return dense.run_simplex(lp).y.tolist()


def compiled_solver_answers():
    """Problems this small would stay in NumPy, and never reach a device."""
    run_simplex = dense.run_simplex
    with (
        mock.patch.object(regions, "_TESTS_TO_COMPILE", 0),
        mock.patch.object(dense, "run_simplex", lambda *a, **_: run_simplex(*a, compiled=True)),
        mock.patch.object(devices, "_compiled", wraps=devices._compiled) as placed,
    ):
        answers = solver_answers()
    calls = [call.args for call in placed.call_args_list]
    return answers | {"placed": [kernel.__name__ for kernel, used in calls if len(used) == 4]}


@pytest.fixture(scope="module")
def one_and_four():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, __file__], env=os.environ | flags, stdout=subprocess.PIPE, check=True
    )
    return kernel_answers(["auto"]) | solver_answers(), json.loads(run.stdout)


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_sharded_points_give_sharded_answers(one_and_four, kernel, axes):
    one, four = one_and_four
    np.testing.assert_allclose(four[f"{kernel}-{axes}"], one[f"{kernel}-auto"], atol=1e-12)
    assert four[f"{kernel}-{axes}-shard"] == 2404 // 4


@pytest.mark.parametrize("name", ["solve", "monte-carlo", "volume-error", "solve_many", "programs"])
def test_solvers_do_not_depend_on_the_devices(one_and_four, name):
    one, four = one_and_four
    np.testing.assert_allclose(four[name], one[name], atol=1e-9)
    assert {"label_keys", "_simplex_kernel"} <= set(four["placed"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    print(json.dumps(kernel_answers(AXES) | compiled_solver_answers()))
