"""The follower's optimality conditions, with a variable in place of each product.

At an optimum, complementary slackness gives one identity for each column j and each row i:

    y_j (c + C x + Bᵀμ)_j = α_j low_j − β_j high_j,        μ_i (A x + B y − b)_i = 0.

Each entry of B puts the same product μ_i y_j into two of them. So subtract the rows' identities
from the columns' over a connected part of B, and those products cancel: for a whole block, that is
strong duality. Here B is first cut at the entries of R, whose products the loss needs anyway. Every
part then gives a linear equation in y, the multipliers, and the products of Q, R, C and A.

These equations alone make the revenue of a toll, or that of a producer at nodal prices, linear.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._methods.pricing.duality.conditions import Duals, add_dual, add_primal
from jaxbilevel._methods.pricing.duality.programs import Indices, Programs
from jaxbilevel._methods.pricing.duality.standard import Standard


class Lifted(NamedTuple):
    """The scenarios' relaxations, and the numbers of their variables."""

    programs: Programs
    y: Indices
    duals: Duals
    products: Indices
    factors: Int[np.ndarray, "products 2"]
    of_C: Indices
    """The product of x and y that each entry of C multiplies."""
    of_A: Indices
    """The product of μ and x that each entry of A multiplies."""


def lift(data: Standard) -> Lifted:
    """The relaxation of each scenario."""
    programs = Programs(data)
    x = programs.x
    y = add_primal(programs)
    duals = add_dual(programs)
    mu = duals.of_rows
    A, B, C, Q, R = data.A, data.B, data.C, data.Q, data.R

    n = programs.n
    keys = {
        "Q": x[Q.row] * n + y[Q.column],
        "R": mu[R.row] * n + y[R.column],
        "C": x[C.column] * n + y[C.row],
        "A": mu[A.row] * n + x[A.column],
    }
    pairs = np.unique(np.concatenate(list(keys.values())))
    cost = np.zeros(len(pairs))
    cost[pairs.searchsorted(keys["Q"])] = Q.value[0]
    cost[pairs.searchsorted(keys["R"])] = R.value[0]
    products = programs.variables(len(pairs), -np.inf, np.inf, cost)
    of_C = products[pairs.searchsorted(keys["C"])]
    of_A = products[pairs.searchsorted(keys["A"])]

    of_entries = mu[B.row] * n + y[B.column]
    is_cut = np.isin(of_entries, keys["R"])
    parts = find_blocks(B.row[~is_cut], B.column[~is_cut], (len(mu), len(y)))
    is_alone = parts.of_row < 0
    equations = programs.rows(parts.n_blocks + is_alone.sum(), 0, 0)
    of_y = equations[parts.of_column]
    of_row = equations[np.where(is_alone, parts.n_blocks + is_alone.cumsum() - 1, parts.of_row)]
    programs.put(of_y, y, data.c)
    programs.put(of_y[C.row], of_C, C.value)
    for side in duals.of_bounds:
        programs.put(of_y[side.of_y], side.variables, -side.gain)
    programs.put(of_row, mu, data.b)
    programs.put(of_row[A.row], of_A, -A.value)
    cut = products[pairs.searchsorted(of_entries[is_cut])]
    programs.put(of_y[B.column[is_cut]], cut, B.value[:, is_cut])
    programs.put(of_row[B.row[is_cut]], cut, -B.value[:, is_cut])
    factors = np.column_stack(np.divmod(pairs, n))
    return Lifted(programs, y, duals, products, factors, of_C, of_A)
