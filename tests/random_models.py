"""Models with random data, and their objective from SciPy's HiGHS or in closed form."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks.differential.case import RANDOM_FIELDS

LARGEST_CAPACITY = 6


def alone(problem, scenario):
    """The problem with the data of one scenario."""
    given = {field: getattr(scenario, field) for field in RANDOM_FIELDS}
    return problem.replace(**{field: array for field, array in given.items() if array is not None})


def weights_of(scenarios):
    weights = np.ones(len(scenarios)) if scenarios.weights is None else scenarios.weights
    return weights / weights.sum()


def risk_of(losses, weights, risk):
    """Rockafellar and Uryasev's formula is least at one of the losses."""
    mean = weights @ losses
    if risk is None:
        return mean
    tail = min(t + weights @ np.maximum(losses - t, 0) / (1 - risk.level) for t in losses)
    return risk.mean_weight * mean + (1 - risk.mean_weight) * tail


class Households:
    """Each household meets its demand from a shared plant, a limited tariff and a dear backup.

    It takes the cheapest source first. x is the capacity per household of each of two plants. All
    limits are whole numbers, so every answer is affine on each unit square of x.
    """

    def __init__(self, count, seed=0, n_scenarios=3):
        rng = np.random.default_rng(seed)
        self.plant = np.arange(count) % 2
        self.tariff_limit = rng.integers(1, 3, count)
        self.demand = rng.integers(2, 8, (n_scenarios, count))
        self.costs = rng.uniform([1, 1, 3], [2, 2, 4], (n_scenarios, count, 3))
        self.losses = rng.uniform([-1, -2, 0], [2, 2, 3], (n_scenarios, count, 3))
        each = sparse.eye_array(count)
        self.problem = jb.Problem(
            d_x=np.full(2, 0.05 * count),
            d_y=np.zeros(3 * count),
            A=-np.eye(2)[self.plant],
            B=sparse.kron(each, [[1.0, 0, 0]], format="csr"),
            b=np.zeros(count),
            B_eq=sparse.kron(each, [[1.0, 1, 1]], format="csr"),
            b_eq=np.ones(count),
            x_bounds=(0, LARGEST_CAPACITY),
            y_bounds=[(0, high) for limit in self.tariff_limit for high in (None, limit, None)],
        )
        self.scenarios = jb.Scenarios(
            c=self.costs.reshape(n_scenarios, -1),
            d_y=self.losses.reshape(n_scenarios, -1),
            b_eq=self.demand,
            weights=rng.integers(1, 4, n_scenarios),
        )

    def answers(self, x):
        """The y of each scenario."""
        capacity = np.asarray(x)[self.plant]
        plant_first = self.costs[..., 0] < self.costs[..., 1]
        left = np.where(plant_first, self.demand, np.maximum(self.demand - self.tariff_limit, 0))
        from_plant = np.minimum(left, capacity)
        from_tariff = np.minimum(self.demand - from_plant, self.tariff_limit)
        backup = self.demand - from_plant - from_tariff
        return np.stack([from_plant, from_tariff, backup], axis=2).reshape(len(left), -1)

    def outcomes(self, x):
        return self.problem.d_x @ x + (self.scenarios.d_y * self.answers(x)).sum(1)

    def theta(self, x, risk=None):
        return risk_of(self.outcomes(x), weights_of(self.scenarios), risk)

    def optimum(self, problem, risk=None):
        """The best of one LP per unit square. `problem` is this one, with any coupling rows."""
        weights = weights_of(self.scenarios)
        count = len(weights)
        risk = risk or jb.CVaR(0)
        coupling = np.zeros((0, problem.ny)) if problem.B_leader is None else problem.B_leader
        best = np.inf
        for corner in itertools.product(range(LARGEST_CAPACITY), repeat=2):
            points = np.add(corner, [[0, 0], [1, 0], [0, 1]])
            loss, *losses = map(self.outcomes, points)
            used, *uses = ((self.answers(x) @ coupling.T).ravel() for x in points)
            slopes = (losses - loss).T
            # The variables are the step from the corner, CVaR's threshold, and the excesses.
            tail = (1 - risk.mean_weight) * np.append(1, weights / (1 - risk.level))
            rows = np.block(
                [
                    [slopes, -np.ones((count, 1)), -np.eye(count)],
                    [(uses - used).T, np.zeros((len(used), count + 1))],
                ]
            )
            lp = linprog(
                np.append(risk.mean_weight * weights @ slopes, tail),
                rows,
                np.append(-loss, np.tile(problem.b_leader, count) - used),
                bounds=[(0, 1), (0, 1), (None, None), *[(0, None)] * count],
            )
            if lp.status == 0:
                best = min(best, lp.fun + risk.mean_weight * weights @ loss)
        return best


class Grid:
    """Goods flow from one corner of a square grid to all other nodes, by the cheapest routes.

    The follower is one sparse block. x widens the two cheap arcs out of the source, and what the
    arcs cannot carry goes by a dear direct delivery. Costs and demands are random.
    """

    def __init__(self, side, n_scenarios=2, seed=0):
        rng = np.random.default_rng(seed)
        node = np.arange(side * side).reshape(side, side)
        first = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
        second = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
        tails = np.concatenate([first, second, np.zeros(node.size - 1, int)])
        heads = np.concatenate([second, first, np.arange(1, node.size)])
        ny = len(tails)
        arcs = np.arange(ny)
        ends = (np.concatenate([heads, tails]), np.tile(arcs, 2))
        self.B_eq = sparse.csr_array((np.repeat([1.0, -1.0], ny), ends))[1:]
        widened = np.flatnonzero(first == 0)
        self.B = sparse.csr_array((np.ones(2), ([0, 1], widened)), shape=(2, ny))
        is_direct = arcs >= 2 * len(first)
        costs = rng.uniform(1, 2, (n_scenarios, ny)) + 4 * side * is_direct
        self.problem = jb.Problem(
            d_x=np.full(2, 3.0 * side),
            d_y=costs.mean(0) * rng.uniform(0.5, 1.5, ny),
            A=-np.eye(2),
            B=self.B,
            b=np.ones(2),
            B_eq=self.B_eq,
            b_eq=np.ones(node.size - 1),
            x_bounds=(0, node.size / 2),
            y_bounds=(0, None),
        )
        demand = rng.uniform(0.5, 1.5, (n_scenarios, node.size - 1))
        self.scenarios = jb.Scenarios(c=costs, b_eq=demand)

    def answers(self, x):
        limits = 1 + np.asarray(x)
        return np.array([linprog(s.c, self.B, limits, self.B_eq, s.b_eq).x for s in self.scenarios])

    def theta(self, x, risk=None):
        outcomes = self.problem.d_x @ x + self.answers(x) @ self.problem.d_y
        return risk_of(outcomes, weights_of(self.scenarios), risk)
