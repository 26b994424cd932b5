"""The constraints of both levels as one LP in (x, y), on the user's own rows."""

import numpy as np

from jaxbilevel._lp import highs
from jaxbilevel._model.matrices import to_sparse
from jaxbilevel._model.problem import Problem, stored

_PAIRS = (("A", "B"), ("A_leader", "B_leader"), ("A_eq", "B_eq"), ("A_leader_eq", ""))


def joint_program(problem: Problem, *, presolve: bool = False) -> highs.Model:
    """The LP for the problem's own data, without integrality."""
    from scipy.sparse import csr_array, hstack, vstack

    blocks = []
    for left, right in _PAIRS:
        of_x = to_sparse(stored(problem, left))
        of_y = stored(problem, right) if right else None
        of_y = csr_array((of_x.shape[0], problem.ny)) if of_y is None else to_sparse(of_y)
        blocks.append(hstack([of_x, of_y]))
    upper = np.concatenate([problem.b, problem.b_leader, problem.b_eq, problem.b_leader_eq])
    lower = np.where(np.arange(len(upper)) < len(problem.b) + len(problem.b_leader), -np.inf, upper)
    low, high = np.vstack([problem.x_bounds, problem.y_bounds]).T
    return highs.Model(vstack(blocks), upper, low, high, row_lower=lower, presolve=presolve)
