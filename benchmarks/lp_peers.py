"""Other ways to solve the follower's LP for every pair of a point and a cost.

They take followers with inequalities and bounds, and return y with shape (points, costs, ny).
"""

import importlib
from collections.abc import Callable
from typing import Any

import highspy
import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb
from benchmarks.harness import SkippedError, fastest

Solver = Callable[[Any, Any], Any]

MPAX_ITERATIONS = 20_000
_SIMPLEX_STRATEGIES = {"dual": 1, "primal": 4}


class HighsLoop:
    """One HiGHS model, re-solved from its last basis with the costs in the inner loop."""

    def __init__(self, problem: jb.Problem, simplex: str = "dual") -> None:
        self.problem, self.highs = problem, highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "solver": "simplex"}
        for name, value in (options | {"simplex_strategy": _SIMPLEX_STRATEGIES[simplex]}).items():
            self.highs.setOptionValue(name, value)
        row, column = np.nonzero(problem.B)
        m = len(problem.b)
        self.highs.addVars(problem.ny, *problem.y_bounds.T.copy())
        self.highs.addRows(
            *(m, np.full(m, -np.inf), problem.b, len(row)),
            *(np.searchsorted(row, np.arange(m)), column, problem.B[row, column]),
        )

    def __call__(self, points: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The optima, with NaN where there is none."""
        p, highs = self.problem, self.highs
        columns = np.arange(p.ny, dtype=np.int32)
        y = np.full((len(points), *costs.shape), np.nan)
        for i, x in enumerate(points):
            for row, limit in enumerate((p.b - p.A @ x).tolist()):
                highs.changeRowBounds(row, -np.inf, limit)
            for j, c in enumerate(costs):
                highs.changeColsCost(len(columns), columns, c)
                highs.run()
                if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                    y[i, j] = highs.getSolution().col_value
        return y


def highs_baseline(problem: jb.Problem, points: Any, costs: Any) -> tuple[np.ndarray, float]:
    """The answers, and the LPs per second of the faster of HiGHS's two simplex methods."""
    runs = [
        fastest(HighsLoop(problem, name), points, costs, repeats=5) for name in _SIMPLEX_STRATEGIES
    ]
    y, seconds = min(runs, key=lambda run: run[1])
    return y, len(points) * len(costs) / seconds


def every_pair(solve: Callable[[Any, Any], Any]) -> Solver:
    """Map a function of one point and one cost over both."""
    return jax.vmap(jax.vmap(solve, (None, 0)), (0, None))


def _linrax(p: jb.Problem) -> Solver:
    linrax = _imported("linrax")
    low, high = p.y_bounds.T
    rows = np.vstack([p.B, np.eye(p.ny)])

    def solve(x: Any, c: Any) -> Any:
        # Its variables are non-negative, so shifting them spares the rows of the lower bounds.
        limits = jnp.concatenate([p.b - p.A @ x - p.B @ low, high - low])
        return linrax.linprog(c, rows, limits)[0].x + low

    return jax.jit(every_pair(solve))


def _mpax(p: jb.Problem) -> Solver:
    mpax = _imported("mpax")
    solver = mpax.r2HPDHG(iteration_limit=MPAX_ITERATIONS)
    G, low, high = map(jnp.asarray, (-p.B, *p.y_bounds.T))

    def solve(x: Any, c: Any) -> Any:
        no_equalities = jnp.zeros((0, p.ny)), jnp.zeros(0)
        lp = mpax.create_lp(c, *no_equalities, G, p.A @ x - p.b, low, high, use_sparse_matrix=False)
        return solver.optimize(lp).primal_solution

    return jax.jit(every_pair(solve))


def _cvxpylayers(p: jb.Problem) -> Solver:
    cp, layers = _imported("cvxpy"), _imported("cvxpylayers.jax")
    y, c, limits = cp.Variable(p.ny), cp.Parameter(p.ny), cp.Parameter(len(p.b))
    rows = [p.B @ y <= limits, y >= p.y_bounds[:, 0], y <= p.y_bounds[:, 1]]
    layer = layers.CvxpyLayer(cp.Problem(cp.Minimize(c @ y), rows), [c, limits], [y])

    def solve(points: Any, costs: Any) -> Any:
        all_costs = jnp.tile(costs, (len(points), 1))
        all_limits = jnp.repeat(p.b - points @ p.A.T, len(costs), axis=0)
        return layer(all_costs, all_limits)[0].reshape(len(points), *costs.shape)

    return solve


JAX_PEERS = {"linrax": _linrax, "MPAX": _mpax, "cvxpylayers": _cvxpylayers}


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SkippedError(f"{module} is not installed") from error
