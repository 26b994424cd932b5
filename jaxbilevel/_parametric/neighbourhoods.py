"""What holds around a point for some terms, whether their family is dense or sparse.

This is all that a local method asks of a parametric LP: the polytope on which each basis stays
optimal, its loss there, and the basis beyond one of its walls.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.bases import walls_of
from jaxbilevel._linear.affine import at_most_zero
from jaxbilevel._lp.polytopes import cuts_box, stack_rows
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._parametric.bases import Bases, cross_walls
from jaxbilevel._parametric.family import Family


class Neighbourhoods(NamedTuple):
    """The pieces of some bases, with every row that may be a wall."""

    walls: Float[np.ndarray, "bases walls nx+1"]
    loss: Float[np.ndarray, "bases nx+1"]
    coupling: Float[np.ndarray, "bases coupling nx+1"]


def neighbourhoods(
    family: Family,
    term: Int[np.ndarray, " bases"],
    basis: Int[np.ndarray, "bases n"],
    *,
    walls: bool = True,
) -> Neighbourhoods:
    """The piece of each basis. Without `walls`, those may be left out."""
    if family.is_sparse:
        rows, loss, coupling = zip(*map(_SparseBases(family).piece, term, basis), strict=True)
        return Neighbourhoods(stack_rows(list(rows)), np.stack(loss), np.stack(coupling))
    bases = Bases(family, term, basis)
    rows = bases.walls if walls else np.zeros((len(term), 0, family.nx + 1))
    return Neighbourhoods(rows, bases.losses(), bases.coupling())


def beyond(
    family: Family,
    term: Int[np.ndarray, " bases"],
    basis: Int[np.ndarray, "bases n"],
    x: Float[np.ndarray, "bases nx"],
    wall: Float[np.ndarray, "bases nx+1"],
) -> Int[np.ndarray, "bases n"]:
    """The basis across a wall that x lies on, or the same one where the follower ends there."""
    if family.is_sparse:
        found = family.solve(term, x + tolerances.WALL_STEPS[-1] * wall[:, :-1])
        after, exists = found.basis, found.status == 0
    else:
        after, exists = cross_walls(family, term, basis, wall)
    return np.where(exists[:, None], after, basis)


def ties_move_coupling(
    family: Family, term: Int[np.ndarray, " bases"], basis: Int[np.ndarray, "bases n"]
) -> bool:
    """Whether another optimum may change a coupling row, for bases with a multiplier of zero."""
    if not len(term) or not family.coupling_x.shape[1]:
        return False
    return family.is_sparse or Bases(family, term, basis).ties_move_coupling(np.arange(len(term)))


class _SparseBases:
    """One basis at a time, through a sparse LU factorisation that its scenarios share."""

    def __init__(self, family: Family) -> None:
        from scipy import sparse

        identity = sparse.eye_array(family.n)
        self._family = family
        self._normals = sparse.vstack([family.B, -identity, identity], format="csr")
        self._basis = np.zeros(0, int)

    def piece(self, term: int, basis: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
        """The walls that cut the box, the loss and the coupling rows."""
        from scipy.sparse.linalg import splu

        clock.check_time()
        family = self._family
        polyhedron = family.polyhedron[term]
        basis = np.sort(basis)
        if not np.array_equal(basis, self._basis):
            try:
                self._factor = splu(self._normals[basis].tocsc())
            except RuntimeError:
                raise NumericalError("A basis is singular. Rescale the follower's rows.") from None
            self._basis = basis
        # The last column is the perturbation of `walls_of`, which is not used here.
        limits = np.zeros((family.m + 2 * family.n, family.nx + 2))
        limits[: family.m, :-1] = family.limits[polyhedron]
        limits[family.m :, -2] = family.bounds[polyhedron]
        idle = np.isinf(limits[:, -2])
        limits[idle] = 0
        idle[basis] = True
        y = self._factor.solve(limits[basis])
        walls = walls_of((limits - self._normals @ y)[None], idle[None], abs(y).max(0)[None])[0][0]
        loss = family.loss_y[term] @ y[:, :-1] + family.loss_x[term]
        coupling = family.coupling_y @ y[:, :-1] + family.coupling_x[polyhedron]
        return walls[cuts_box(walls)], loss, at_most_zero(coupling)
