"""One LP for each scenario, all of one pattern, and the LP or MIP that joins them through x."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxbilevel._lp import highs
from jaxbilevel._methods.pricing.duality.standard import Entries, Standard, side_by_side
from jaxbilevel._model import tolerances
from jaxbilevel._model.risk import CVaR

Numbers = Float[np.ndarray, "*#scenarios #n"] | float
Indices = Int[np.ndarray, " n"]


class Program(NamedTuple):
    """Minimise `cost·z` with `row_low ≤ rows·z ≤ row_high` and `low ≤ z ≤ high`; x leads z."""

    rows: sparse.csr_array
    row_low: Float[np.ndarray, " m"]
    row_high: Float[np.ndarray, " m"]
    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    cost: Float[np.ndarray, " n"]

    @property
    def is_too_wide(self) -> bool:
        """Whether an entry is so large that the solver's verdict proves nothing."""
        return bool(abs(self.rows.data).max(initial=0) > tolerances.WIDEST_ENTRY)

    def model(
        self,
        integer: Bool[np.ndarray, " nx"] | None = None,
        *,
        presolve: bool = True,
        feasibility: float = tolerances.FEASIBILITY,
    ) -> highs.Model:
        """Its constraints in HiGHS, with these entries of x integer."""
        return highs.Model(
            self.rows,
            self.row_high,
            self.low,
            self.high,
            row_lower=self.row_low,
            presolve=presolve,
            integer=None if integer is None else np.pad(integer, (0, len(self.low) - len(integer))),
            integrality=tolerances.ACCEPTANCE,
            feasibility=feasibility,
        )


class Programs:
    """The scenarios' LPs under construction. Each has x as its first variables."""

    def __init__(self, standard: Standard) -> None:
        self.standard = standard
        self.nx = len(standard.d_x)
        self.n = 0
        self.m = 0
        self._entries = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros((1, 0)))]
        self._vectors: dict[str, list[Float[np.ndarray, "#scenarios _"]]] = {
            name: [np.zeros((1, 0))] for name in Program._fields[1:]
        }
        low, high = standard.x_bounds.T
        self.x = self.variables(self.nx, low, high, standard.d_x)

    def variables(self, count: int, low: Numbers, high: Numbers, cost: Numbers = 0.0) -> Indices:
        """Add variables, and return their numbers."""
        self._extend(count, low=low, high=high, cost=cost)
        self.n += count
        return np.arange(self.n - count, self.n)

    def rows(self, count: int, low: Numbers, high: Numbers) -> Indices:
        """Add rows without entries, and return their numbers."""
        self._extend(count, row_low=low, row_high=high)
        self.m += count
        return np.arange(self.m - count, self.m)

    def put(self, rows: Indices, variables: Indices, values: Numbers) -> None:
        """Add one entry for each row and variable. Entries in one place add up."""
        self._entries.append(Entries(rows, variables, _by_scenario(values, len(rows))))

    def put_matrix(self, rows: Indices, variables: Indices, matrix: Entries) -> None:
        """Add the product of a matrix and these variables to these rows."""
        self.put(rows[matrix.row], variables[matrix.column], matrix.value)

    def alone(self, scenario: int) -> Program:
        """One scenario's LP, with the leader's own rows."""
        entries, vectors = self._gathered()
        values = entries.value[scenario % len(entries.value)]
        rows = sparse.csr_array((values, (entries.row, entries.column)), (self.m, self.n))
        own = (vector[scenario % len(vector)] for vector in vectors)
        return self._with_leader_rows(Program(rows, *own))

    def bounds(self) -> Float[np.ndarray, "#scenarios n 2"]:
        """The low and the high of each variable."""
        self._gathered()
        return np.stack(np.broadcast_arrays(*self._vectors["low"], *self._vectors["high"]), -1)

    def numbers(self) -> Int[np.ndarray, "scenarios n"]:
        """Where each scenario's variables stand in the joined LP."""
        own = np.arange(self.n)
        scenario = np.arange(len(self.standard.weights))[:, None]
        return own + scenario * (self.n - self.nx) * (own >= self.nx)

    def joined(self, risk: CVaR | None) -> Program:
        """The LP whose cost is the mean or the risk of the scenarios' costs."""
        entries, vectors = self._gathered()
        weights = self.standard.weights
        count = len(weights)
        nx = self.nx
        row_low, row_high, low, high, cost = (
            np.broadcast_to(vector, (count, vector.shape[1])) for vector in vectors
        )
        scenario = np.arange(count)[:, None]
        number = self.numbers()
        width = nx + count * (self.n - nx)
        places = ((entries.row + scenario * self.m).ravel(), number[:, entries.column].ravel())
        values = np.broadcast_to(entries.value, (count, len(entries.row))).ravel()
        losses = sparse.csr_array(
            (cost.ravel(), (scenario.repeat(self.n), number.ravel())), (count, width)
        )
        program = Program(
            sparse.csr_array((values, places), (count * self.m, width)),
            row_low.ravel(),
            row_high.ravel(),
            np.append(low[0, :nx], low[:, nx:]),
            np.append(high[0, :nx], high[:, nx:]),
            weights @ losses,
        )
        if risk is not None:
            program = _with_risk(program, losses, weights, risk)
        return self._with_leader_rows(program)

    def _extend(self, count: int, **vectors: Numbers) -> None:
        for name, values in vectors.items():
            self._vectors[name].append(_by_scenario(values, count))

    def _gathered(self) -> tuple[Entries, list[Float[np.ndarray, "#scenarios _"]]]:
        """All parts as one, which is kept, since `alone` asks once for each scenario."""
        if len(self._entries) > 1:
            row, column, value = map(list, zip(*self._entries, strict=True))
            self._entries = [Entries(np.hstack(row), np.hstack(column), side_by_side(value))]
        for name, parts in self._vectors.items():
            if len(parts) > 1:
                self._vectors[name] = [side_by_side(parts)]
        return self._entries[0], [parts[0] for parts in self._vectors.values()]

    def _with_leader_rows(self, program: Program) -> Program:
        A, _, low, high = self.standard.leader_rows
        own = sparse.csr_array((A.value[0], (A.row, A.column)), (len(low), len(program.low)))
        rows = sparse.vstack([program.rows, own], format="csr")
        rows.eliminate_zeros()
        return program._replace(
            rows=rows,
            row_low=np.append(program.row_low, low),
            row_high=np.append(program.row_high, high),
        )


def _by_scenario(values: Numbers, count: int) -> Float[np.ndarray, "#scenarios count"]:
    array = np.atleast_2d(np.asarray(values, float))
    return np.broadcast_to(array, (len(array), count))


def _with_risk(
    program: Program, losses: sparse.csr_array, weights: Float[np.ndarray, " scenarios"], risk: CVaR
) -> Program:
    """Rockafellar and Uryasev's form: a threshold, and each scenario's excess over it."""
    count = len(weights)
    is_worst_case = risk.level == 1
    tail = np.zeros(count) if is_worst_case else weights / (1 - risk.level)
    added = -sparse.hstack([np.ones((count, 1)), sparse.eye_array(count)])
    return Program(
        sparse.block_array([[program.rows, None], [losses, added]], format="csr"),
        np.append(program.row_low, np.full(count, -np.inf)),
        np.append(program.row_high, np.zeros(count)),
        np.hstack([program.low, -np.inf, np.zeros(count)]),
        np.hstack([program.high, np.inf, np.full(count, 0 if is_worst_case else np.inf)]),
        np.append(risk.mean_weight * program.cost, (1 - risk.mean_weight) * np.append(1, tail)),
    )
