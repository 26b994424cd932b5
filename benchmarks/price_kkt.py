"""The usual reformulation of a pricing problem: KKT conditions, with strong duality for revenue.

Each scenario gets its own y, slacks and multipliers, as in `kkt`. Two identities make the objective
linear. By strong duality, (C x)·y is the dual objective less c·y. And by stationarity, what a plant
earns at the prices of its rows is its offer times its output, plus the rents of its bounds.

It takes the mean under optimistic ties, with x in a box and in the follower's cost alone.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jaxbilevel as jb
from benchmarks.kkt import BIG_M, KktResult, Model, run_highs, run_scip
from jaxbilevel._lp import highs


class _Follower(NamedTuple):
    """Minimises (c + C x)·y with `rows·y ≤ limits`. The last `n_equalities` rows are equalities."""

    c: np.ndarray
    C: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    n_equalities: int
    loss_of_y: np.ndarray
    loss_of_duals: np.ndarray

    @property
    def m(self) -> int:
        """The number of inequalities."""
        return len(self.limits) - self.n_equalities


def solve_price_kkt(
    problem: jb.Problem,
    scenarios: jb.Scenarios,
    *,
    solver: str = "highs",
    time_limit: float = math.inf,
) -> KktResult:
    """Solve the sample problem as one MIP. The time limit is the solver's own.

    The LPs for HiGHS's big-M constants get as long again. A proof from HiGHS holds only if those
    constants that no LP gave cut off no optimum.
    """
    p = problem
    _check_scope(p, scenarios)
    sign = 1 if p.sense == "min" else -1
    weights = np.ones(len(scenarios)) if scenarios.weights is None else scenarios.weights
    model = Model()
    x = model.variables(p.nx, *p.x_bounds.T, sign * p.d_x, p.x_integer)
    model.rows([(p.A_leader, x)], -math.inf, p.b_leader)
    model.rows([(p.A_leader_eq, x)], p.b_leader_eq, p.b_leader_eq)
    big_m = _BigM(p.x_bounds, time_limit) if solver == "highs" else None
    for scenario in np.flatnonzero(weights):
        follower = _follower(p, scenarios, scenario)
        _add_scenario(model, x, follower, weights[scenario] / weights.sum(), big_m)
    found = {"highs": run_highs, "scip": run_scip}[solver](model, time_limit)
    return found._replace(
        value=sign * found.value + float(p.offset),
        bound=sign * found.bound + float(p.offset),
        x=None if found.x is None else found.x[: p.nx],
    )


def _check_scope(p: jb.Problem, scenarios: jb.Scenarios) -> None:
    others = (p.B_leader, p.d_price, scenarios.A, scenarios.A_eq, scenarios.d_price)
    if p.C is None or p.A.any() or p.A_eq.any() or any(term is not None for term in others):
        raise ValueError("This peer needs x in the cost alone, and no coupling rows or d_price.")
    if not np.isfinite(p.x_bounds).all() or (p.y_bounds[p.C.any(1), 0] < 0).any():
        raise ValueError("This peer needs bounds on x, and y ≥ 0 where x sets its price.")


def _follower(p: jb.Problem, scenarios: jb.Scenarios, scenario: int) -> _Follower:
    def data(field: str) -> np.ndarray:
        own = getattr(scenarios, field)
        if own is None:
            return getattr(p, field)
        return own[scenario % len(own)] if own.ndim == 2 + (field == "y_bounds") else own

    sign = 1 if p.sense == "min" else -1
    follower_sign = 1 if p.follower_sense == "min" else -1
    c = follower_sign * data("c")
    C = follower_sign * p.C
    low, high = data("y_bounds").T
    rows = np.vstack([-np.eye(p.ny), np.eye(p.ny), p.B, p.B_eq])
    limits = np.concatenate([-low, high, data("b"), data("b_eq")])
    kept = np.isfinite(limits)
    limits = np.where(kept, limits, 0)

    # A plant is paid the prices of all its rows: p·R_j y_j = ±(c_j + C_j x) y_j ± its rents.
    B = rows[2 * p.ny :]
    is_paid = np.zeros(p.ny, bool) if p.R is None else p.R.any(0)
    if p.R is not None and not np.array_equal(p.R, B * is_paid):
        raise ValueError("This peer needs each column of R to be zero or that of the rows.")
    paid = sign * follower_sign * is_paid
    products = paid[:, None] * C + (0 if p.Q is None else sign * p.Q.T)
    share = (products * C).sum() / (C * C).sum()
    if not np.allclose(products, share * C, rtol=1e-12, atol=0):
        raise ValueError("This peer needs the revenue to be a multiple of (C x)·y.")
    rents = np.concatenate([paid, paid, np.zeros(len(B))])
    loss_of_y = sign * data("d_y") + (paid - share) * c
    loss_of_duals = (rents - share) * limits
    return _Follower(c, C, rows[kept], limits[kept], len(p.b_eq), loss_of_y, loss_of_duals[kept])


class _BigM:
    """The largest slack and multiplier of each inequality, by two LPs each while there is time.

    Both are sought among the points whose objective could be optimal for some x of the box. Later
    scenarios get twice the largest so far. Where an LP is unbounded, the constant is `BIG_M` times
    the largest limit or cost.
    """

    def __init__(self, x_bounds: np.ndarray, seconds: float) -> None:
        self._x_bounds = x_bounds
        self._deadline = time.perf_counter() + seconds
        self._largest: dict[int, np.ndarray] = {}

    def __call__(self, f: _Follower) -> np.ndarray:
        if time.perf_counter() > self._deadline and f.m in self._largest:
            return 2 * self._largest[f.m]
        with highs.session():
            found = self._by_lps(f)
        self._largest[f.m] = np.maximum(self._largest.get(f.m, 0), found)
        return found

    def _by_lps(self, f: _Follower) -> np.ndarray:
        terms = f.C[:, :, None] * self._x_bounds
        cheapest = f.c + terms.min(2).sum(1)
        dearest = f.c + terms.max(2).sum(1)
        is_inequality = np.arange(len(f.limits)) < f.m
        primal = highs.Model(f.rows, f.limits, row_lower=np.where(is_inequality, -np.inf, f.limits))
        least, most = (primal.minimise(cost).value for cost in (cheapest, dearest))
        primal.add_rows(cheapest[None], most if math.isfinite(most) else np.inf)
        slacks = f.limits[: f.m] - [primal.minimise(row).value for row in f.rows[: f.m]]

        nx = len(self._x_bounds)
        dual = highs.Model(
            sparse.block_array([[f.rows.T, f.C], [f.limits[None], sparse.csr_array((1, nx))]]),
            np.append(-f.c, -least),
            np.append(np.where(is_inequality, 0, -np.inf), self._x_bounds[:, 0]),
            np.append(np.full(len(f.limits), np.inf), self._x_bounds[:, 1]),
            row_lower=np.append(-f.c, -np.inf),
        )
        duals = [-dual.minimise(-unit).value for unit in np.eye(f.m, len(f.limits) + nx)]
        found = np.array([slacks, duals])
        sizes = np.array([[abs(f.limits).max()], [abs(np.append(cheapest, dearest)).max()]])
        return np.where(np.isfinite(found), found.clip(0), BIG_M * sizes)


def _add_scenario(
    model: Model, x: np.ndarray, f: _Follower, weight: float, big_m: _BigM | None
) -> None:
    m = f.m
    slack_limit, dual_limit = np.full((2, m), math.inf) if big_m is None else big_m(f)
    free = np.full(f.n_equalities, math.inf)
    y = model.variables(len(f.c), -math.inf, math.inf, weight * f.loss_of_y)
    slack = model.variables(m, 0, slack_limit)
    dual = model.variables(
        len(f.limits),
        np.append(np.zeros(m), -free),
        np.append(dual_limit, free),
        weight * f.loss_of_duals,
    )
    model.rows([(f.rows, y), (np.eye(len(f.limits), m), slack)], f.limits, f.limits)
    model.rows([(f.C, x), (f.rows.T, dual)], -f.c, -f.c)
    if big_m is None:
        model.pairs.extend(zip(slack, dual[:m], strict=True))
    else:
        active = model.variables(m, 0, 1, integer=True)
        model.rows([(np.eye(m), slack), (np.diag(slack_limit), active)], -math.inf, slack_limit)
        model.rows([(np.eye(m), dual[:m]), (-np.diag(dual_limit), active)], -math.inf, 0)
