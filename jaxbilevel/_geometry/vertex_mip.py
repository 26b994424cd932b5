"""The paper's Algorithm 1: the chamber vertices, one mixed-integer program each.

The paper gives every face F a binary z_F and its own copy of y. The same program is much smaller
here. A chamber vertex is the only common point of nx walls, which are the projections π(F) of
dimension nx − 1. So only walls get a binary, equal ones share it, and exactly nx are switched on.
On such a face y is an affine map of x, which leaves the variables x, z and s.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._geometry.corners import clusters, masks, maximal_rows, members
from jaxbilevel._geometry.lattice import Lattice
from jaxbilevel._geometry.point_label import flat_of, point_label
from jaxbilevel._lp import highs
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError


class Walls(NamedTuple):
    """The distinct projections of those faces of dimension nx − 1 that keep their dimension."""

    face: Int[np.ndarray, " walls"]
    """One face with that projection."""
    rows: Float[np.ndarray, "rows nx+1"]
    """For each wall: its hyperplane from both sides, then its facets."""
    owner: Int[np.ndarray, " rows"]
    plane: Int[np.ndarray, " walls"]
    """Equal for walls in one hyperplane."""
    low: Float[np.ndarray, "walls nx"]
    high: Float[np.ndarray, "walls nx"]


def walls_of(lattice: Lattice, check: Callable[[], None]) -> Walls:
    """The walls of a leader with at least one variable."""
    d, x = lattice.polytope, lattice.points[:, : lattice.polytope.nx]
    incidence, (first, place) = lattice.active[: len(x)], clusters(x, tolerances.THICKNESS)
    on_row, faces, rows, corners = masks(incidence.T), [], [], []
    generic = np.sqrt(np.arange(d.nx) + np.pi)
    seen: set[frozenset[int]] = set()
    for face in np.flatnonzero(lattice.dimensions == d.nx - 1):
        check()
        active = lattice.active[face]
        mask = functools.reduce(operator.and_, (on_row[row] for row in np.flatnonzero(active)))
        own = np.flatnonzero(members([mask], len(x))[0])
        if (key := frozenset(place[own].tolist())) in seen:
            continue
        points = x[first[place[own]]]
        _, singular, directions = np.linalg.svd(points - points[0], full_matrices=False)
        if (singular > tolerances.THICKNESS).sum() < d.nx - 1:
            continue
        seen.add(key)
        along, normal = directions[:-1], directions[-1] * np.copysign(1, directions[-1] @ generic)
        a, slack = np.array([normal, -normal]), np.flatnonzero(~active)
        if d.nx > 1:
            facets = slack[maximal_rows(incidence[own][:, slack].T)]
            outward = d.rows_in_x(d.vertex_maps(active[None]))[0, facets, :-1] @ along.T @ along
            a = np.vstack([a, outward / np.linalg.norm(outward, axis=1, keepdims=True)])
        a[abs(a) < tolerances.ZERO] = 0
        faces.append(face)
        corners.append(points)
        rows.append(np.column_stack([a, (a @ points.T).max(1)]))
    owner = np.arange(len(faces)).repeat([len(own) for own in rows])
    _, plane = clusters(np.array([own[0] for own in rows]), tolerances.ZERO)
    low, high = (np.array([pick(own, axis=0) for own in corners]) for pick in (np.min, np.max))
    return Walls(np.array(faces), np.vstack(rows), owner, plane, low, high)


class VertexMip:
    """The MIP with its no-good cuts. It counts its solves and the answers that it rejects."""

    def __init__(
        self,
        lattice: Lattice,
        check: Callable[[], None] = lambda: None,
        seconds_left: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self.lattice, self._check, self._seconds_left = lattice, check, seconds_left
        self.solves = self.rejected = 0
        self.used = np.zeros(len(lattice.active), bool)
        """The faces in the label of some vertex found."""

    def run(self) -> Iterator[Float[np.ndarray, "1 nx"]]:
        """Yield each chamber vertex once, in the polyhedron's variables."""
        nx = self.lattice.polytope.nx
        if nx == 0:
            self.used[:] = True
            yield np.zeros((1, 0))
            return
        self._walls = walls = walls_of(self.lattice, self._check)
        n, model = len(walls.face), self._model()
        known: set[bytes] = set()
        while True:
            self._check()
            # Any solution with s = 0 will do, since the flips make its label maximal.
            answer = model.minimise(np.eye(1, nx + n + 1, nx + n)[0], self._seconds_left())
            if answer.verdict is highs.Verdict.TIME_LIMIT:
                continue  # the check raises
            if answer.verdict is not highs.Verdict.OPTIMAL:
                raise _failure("HiGHS found the enumeration MIP infeasible, which it never is")
            self.solves += 1
            if answer.x[-1] > 0.5:
                return
            chosen = answer.x[nx:-1] > 0.5
            if self._common_point(chosen) is None:
                # The big-M rows let through what the tolerance on z allows.
                self.rejected += 1
                conflict = self._conflict(chosen)
                model.add_rows(np.pad(conflict * 1.0, (nx, 1))[None], conflict.sum() - 1)
                continue
            vertex, faces = self._verified(self._flipped(chosen))
            label = faces[walls.face]
            if label.tobytes() in known or (chosen & ~label).any():
                raise _failure("The label LP contradicts the enumeration MIP")
            known.add(label.tobytes())
            self.used |= faces
            model.add_rows(np.concatenate([np.zeros(nx), ~label, [1]])[None], np.inf, 1)
            yield vertex[None]

    def _model(self) -> highs.Model:
        """Rows `a·x ≤ b + M (1 − z)`, `Σ z = nx (1 − s)`, and one wall at most per hyperplane."""
        from scipy import sparse

        walls, nx = self._walls, self.lattice.polytope.nx
        a, b, n = walls.rows[:, :-1], walls.rows[:, -1], len(walls.face)
        # M is the value of the LP that maximises a·x − b over D, which some vertex attains.
        x = self.lattice.points[:, :nx]
        x = x[clusters(x, tolerances.THICKNESS)[0]]
        blocks = np.array_split(a, len(a) // 1024 + 1)
        big = np.concatenate([(block @ x.T).max(1) for block in blocks]) - b
        big = np.where(big > tolerances.THICKNESS, big, 0)
        switches = sparse.coo_array((big, (np.arange(len(a)), walls.owner)), (len(a), n + 1))
        binary = np.arange(nx + n + 1) >= nx
        rows = sparse.hstack([sparse.coo_array(a), switches])
        model = highs.Model(rows, b + big, binary - 1.0, 1, integer=binary)
        model.add_rows(np.append(binary[:-1], nx)[None] * 1.0, nx, nx)
        entries = np.ones(n), (walls.plane, nx + np.arange(n))
        model.add_rows(sparse.coo_array(entries, (walls.plane.max() + 1, nx + n + 1)), 1)
        return model

    def _flipped(self, chosen: Bool[np.ndarray, " walls"]) -> Float[np.ndarray, " nx"]:
        """The paper's local search: switch on each further wall that leaves a common point."""
        walls, chosen = self._walls, chosen.copy()
        x = self._common_point(chosen)
        for wall in np.flatnonzero(~chosen):
            self._check()
            low, high = walls.low[chosen].max(0), walls.high[chosen].min(0)
            gap = np.maximum(low - walls.high[wall], walls.low[wall] - high)
            if gap.max() > tolerances.FEASIBILITY:
                continue
            chosen[wall], rows = True, walls.rows[walls.owner == wall]
            if (rows[:, :-1] @ x > rows[:, -1] + tolerances.ZERO).any():
                moved = self._common_point(chosen)
                chosen[wall], x = (False, x) if moved is None else (True, moved)
        return x

    def _common_point(self, chosen: Bool[np.ndarray, " walls"]) -> Any:
        """A point in all these walls, by an LP without big-M; None if there is none."""
        rows = self._walls.rows[chosen[self._walls.owner]]
        answer = highs.Model(rows[:, :-1], rows[:, -1], -1, 1).minimise(np.ones(rows.shape[1] - 1))
        return answer.x if answer.verdict is highs.Verdict.OPTIMAL else None

    def _conflict(self, chosen: Bool[np.ndarray, " walls"]) -> Any:
        """A least subset of these walls that still has no common point."""
        chosen = chosen.copy()
        for wall in np.flatnonzero(chosen):
            self._check()
            chosen[wall] = False
            chosen[wall] = self._common_point(chosen) is not None
        return chosen

    def _verified(self, x: Float[np.ndarray, " nx"]) -> tuple[Any, Bool[np.ndarray, " faces"]]:
        """The vertex and its label over all faces, if the label LP finds its chamber a point."""
        label = point_label(self.lattice, x)
        if label.faces.any() and (hull := flat_of(self.lattice, x, label).hull).shape[1] == 1:
            return hull[:, 0], label.faces
        raise _failure("A point from the enumeration MIP is no chamber vertex")


def _failure(finding: str) -> NumericalError:
    return NumericalError(f"{finding}. Rescale the problem, or use Enumeration() without mip.")
