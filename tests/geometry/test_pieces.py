"""The pieces of a scenario tile the leader's set, and the small LPs behind them are sound."""

import jax
import numpy as np
import oracles
import pytest
import reference
from scipy.optimize import linprog

from jaxbilevel._data.samples import as_sample
from jaxbilevel._kernels import box_programs
from jaxbilevel._linear.affine import apply
from jaxbilevel._lp.boxes import box_minima
from jaxbilevel._lp.polytopes import facets
from jaxbilevel._objectives.table import instance_pieces
from jaxbilevel._presolve.presolve import presolve


def assert_tiled_once(problem, costs, ties):
    instance = presolve(problem, as_sample(problem, costs))
    pieces = instance_pieces(instance, ties, 10**6)
    rng = np.random.default_rng(0)
    directions = np.pad(rng.normal(size=(12, problem.nx)), ((0, 0), (0, problem.ny)))
    corners = np.array([oracles.extreme_point(problem, direction) for direction in directions])
    corners = np.vstack([apply(instance.x_inverse, corners), instance.interior])
    points = rng.dirichlet(np.append(np.full(12, 0.2), 1), 200) @ corners
    holds = (pieces.walls[..., :-1] @ points.T <= pieces.walls[..., -1:]).all(1)
    for term in range(len(costs) * len(instance.blocks)):
        assert (holds[pieces.term == term].sum(0) == 1).all()


@pytest.mark.parametrize("case", reference.cases("tricky"))
def test_reference_problems_are_tiled_once(case):
    assert_tiled_once(*reference.instance(case)[:2], "optimistic")


@pytest.mark.parametrize("seed", range(20))
def test_degenerate_problems_are_tiled_once(seed):
    problem, costs = oracles.degenerate(seed, nx=1 + seed % 4, ny=4, rows=7)
    assert_tiled_once(problem, costs, ("optimistic", "pessimistic")[seed // 4 % 2])


def integer_polytopes(seed, count, m, n):
    rng = np.random.default_rng(seed)
    return (
        np.concatenate(
            [rng.integers(-2, 3, (count, m, n)), rng.integers(-1, 4, (count, m, 1))], axis=2
        )
        * 1.0
    )


@pytest.mark.parametrize("compiled", [False, True])
def test_box_minima_agree_with_highs(compiled):
    rows, cost = integer_polytopes(0, 210, 7, 3), integer_polytopes(1, 210, 1, 3)[:, 0, :-1]
    box = np.ones(cost.shape)
    found = box_minima(rows, -box, box, cost, compiled=compiled)
    certified = -abs(cost + found.certificate[:, :-1]).sum(1) - found.certificate[:, -1]
    assert 0 < found.empty.sum() < len(rows)
    for lane, own in enumerate(rows):
        answer = linprog(cost[lane], own[:, :-1], own[:, -1], bounds=(-1, 1))
        assert found.empty[lane] == (answer.status == 2)
        if answer.success:
            assert certified[lane] == pytest.approx(answer.fun, abs=1e-9)
            assert cost[lane] @ found.point[lane] == pytest.approx(answer.fun, abs=1e-9)


def test_an_unconverged_program_still_bounds_and_prunes_nothing():
    rows, cost = integer_polytopes(2, 60, 7, 3), integer_polytopes(3, 60, 1, 3)[:, 0, :-1]
    box = np.ones(cost.shape)
    full = box_minima(rows, -box, box, cost, compiled=False)
    cut_short = box_programs.box_minima(
        rows, -box, box, cost, lambda lp, state, _: box_programs.pivot(lp, state)
    )
    certified = -abs(cost + cut_short.certificate[:, :-1]).sum(1) - cut_short.certificate[:, -1]
    assert np.isnan(cut_short.point[~full.empty]).any()
    assert not cut_short.empty[~full.empty].any()
    assert (certified <= (cost * full.point).sum(1) + 1e-9)[~full.empty].all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_bound_kernel_exports(platform):
    arguments = np.zeros((4, 8, 4)), *np.ones((3, 4, 3))
    exported = jax.export.export(jax.jit(box_programs.box_minima), platforms=[platform])(*arguments)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_facets_agree_with_highs(n):
    rows = integer_polytopes(n, 8, 9, n)
    rows[..., -1] = abs(rows[..., -1]) + 1  # the origin is inside
    rows /= np.maximum(np.linalg.norm(rows[..., :-1], axis=2, keepdims=True), 1)
    for own, needed in zip(rows, facets(rows), strict=True):
        for i, row in enumerate(own):
            rest = own[needed & (np.arange(len(own)) != i)]
            reach = -linprog(-row[:-1], rest[:, :-1], rest[:, -1], bounds=(-1, 1)).fun
            assert needed[i] == (reach > row[-1] + 1e-9)
