"""HiGHS behind its two interfaces, and residuals in extended precision."""

import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import highspy
import numpy as np
import pytest
from scipy import sparse

import jaxbilevel as jb
from jaxbilevel._kernels.pivoting import generic_cost
from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import DenseEngine
from jaxbilevel._lp.engine import Lanes
from jaxbilevel._lp.sparse import SparseEngine
from jaxbilevel._model import clock


def test_both_engines_find_the_same_vertex_under_ties():
    rng = np.random.default_rng(0)
    count, n = 150, 5
    rows = rng.integers(-1, 2, (5, n)).astype(float)
    rows = np.vstack([rows, -rows[-1:]])
    limits = rng.integers(-1, 4, (count, 5)).astype(float)
    rhs = np.hstack([limits, -limits[:, -1:], rng.choice([1, 2, np.inf], (count, 2 * n))])
    levels = rng.integers(-1, 2, (count, 2, n)) * rng.integers(2, size=(count, 2, n))
    costs = np.hstack([levels, generic_cost(rows, rhs)[:, None]])
    lanes = Lanes(np.zeros(count, int), rhs, costs, np.ones((count, 1)))
    found = SparseEngine(sparse.csr_array(rows), 1).solve(lanes)
    expected = DenseEngine(rows[None]).solve(lanes)
    np.testing.assert_array_equal(found.status, expected.status)
    assert set(found.status) == {0, 2, 3}
    normals = np.vstack([rows, -np.eye(n), np.eye(n)])
    for lane in np.flatnonzero(found.status == 0):
        active = normals[found.basis[lane]]
        limit = np.nan_to_num(rhs[lane, found.basis[lane]], posinf=0)
        np.testing.assert_allclose(np.linalg.solve(active, limit), found.y[lane], atol=1e-9)
        np.testing.assert_allclose(found.duals[lane] @ active, -costs[lane, 0], atol=1e-9)
        np.testing.assert_allclose(costs[lane] @ (found.y - expected.y)[lane], 0, atol=1e-9)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_residual_survives_the_cancellation_of_its_terms(form):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 40))
    v = 1e6 + rng.normal(size=40)
    b = matrix @ v
    exact = [
        float(Fraction(limit) - sum(Fraction(a) * Fraction(z) for a, z in zip(row, v, strict=True)))
        for row, limit in zip(matrix, b, strict=True)
    ]
    assert np.abs(exact).max() > 1e-10
    np.testing.assert_allclose(SplitMatrix(form(matrix)).residual(b, v), exact, atol=1e-14)


def users_model_solves(threads):
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("threads", threads)
    model.maximize(model.addVariable(0, 1))
    return model.getModelStatus() == highspy.HighsModelStatus.kOptimal


def test_a_users_model_may_have_its_own_number_of_threads():
    problem = jb.instances.knapsack(weights=[1, 2], price=0.2)

    def in_turn():
        first = jb.solve(problem, [[-1, -1], [-1, -3]]).value
        with highs.session():
            assert highs.Model(np.ones((1, 2)), 1, 0).minimise(-np.ones(2)).value == -1
        assert users_model_solves(3)
        assert highs.Model(np.ones((1, 2)), 1, 0).minimise(-np.ones(2)).value == -1
        assert jb.solve(problem, [[-1, -1], [-1, -3]]).value == first
        assert users_model_solves(3)
        highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as pool:  # each thread has a scheduler of its own
        pool.submit(in_turn).result()


def test_a_retry_restores_the_options_and_obeys_the_clock():
    rng = np.random.default_rng(0)
    model = highs.Model(rng.normal(size=(30, 30)), np.ones(30), -1, 1)
    model._highs.setOptionValue("simplex_iteration_limit", 0)
    with pytest.raises(jb.NumericalError):
        model.minimise(rng.normal(size=30))
    options = model._highs.getOptions()
    assert (options.presolve, options.simplex_strategy, options.threads) == ("off", 1, 1)
    with clock.until(time.perf_counter() - 1), pytest.raises(clock.TimeUp):
        model._retry(np.inf)
