"""Listing the pieces of many terms, by a breadth-first walk across their walls.

Each step of the walk is a *crossing*: a basis that is optimal on a wall, on its way to the far
side. If one of its constraints still fails just beyond the wall, a dual pivot on that constraint
gives the next crossing. If none does, the basis is a piece, and a pivot on each of its facets
starts a new crossing. If a pivot finds no basis, the follower is infeasible beyond that wall.

The crossings of all terms advance together, in waves. They are sorted by basis, so that a basis is
factorised once for all scenarios that have reached it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from jaxbilevel._kernels.bases import NO_CONSTRAINT
from jaxbilevel._kernels.chunks import slices
from jaxbilevel._linear.keys import among, set_keys, tagged
from jaxbilevel._lp.polytopes import facets, packed
from jaxbilevel._model import clock
from jaxbilevel._model.errors import NumericalError, SizeLimitError
from jaxbilevel._parametric.bases import Bases, endless_pivots, exchanged, most_pivots
from jaxbilevel._parametric.family import Family
from jaxbilevel._parametric.pieces import Pieces, joined
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import map_threads

_PROBED_TERMS = 2
_WORTH_PROBING = 60  # nx · n, below which a term cannot have very many pieces
_DOUBLING_VARIABLES = 8
_JOBS_AT_ONCE = 4
_FEWEST_PER_JOB = 400
_MOST_PIVOTS_PER_LANE = 8


class TiesMatter(Exception):
    """The follower's choice among its optima changes a coupling row, and that was not foreseen."""


class Territory(NamedTuple):
    """Where each program of a family is walked, besides within the box [−1, 1]."""

    leader_rows: Float[np.ndarray, "programs rows nx+1"]
    start: Float[np.ndarray, "programs nx"]
    """A point on no wall, at which every term is feasible."""


class _Crossings(NamedTuple):
    term: Int[np.ndarray, " k"]
    basis: Int[np.ndarray, "k n"]
    wall: Float[np.ndarray, "k nx+1"]
    origin: UInt[np.ndarray, " k"]
    facet: Int[np.ndarray, " k"]
    """The key of the piece at which the crossing began, and the place of the wall among its own."""
    pivots: Int[np.ndarray, " k"]

    def take(self, index: Int[np.ndarray, " j"] | Bool[np.ndarray, " k"] | slice) -> "_Crossings":
        return _Crossings(*(array[index] for array in self))


class _Step(NamedTuple):
    pieces: Pieces
    keys: UInt[np.ndarray, " pieces"]
    onward: _Crossings
    stopped: _Crossings


def list_pieces(
    family: Family,
    terms: Int[np.ndarray, " terms"],
    territory: Territory,
    max_pieces: int,
    *,
    watch_ties: bool,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Pieces:
    """The pieces of some terms, each of which must be bounded.

    Args:
        family: A dense family.
        terms: Those to walk.
        territory: The leader's rows, and the start.
        max_pieces: With more, this raises `SizeLimitError`.
        watch_ties: Raise `TiesMatter` if a tie of the follower changes a coupling row.
        on_progress: Called often, with a high estimate of the share of the work that is done.
    """
    walk = _Walk(family, territory, watch_ties)
    too_many = SizeLimitError(f"The scenarios have more than {max_pieces:,} pieces.")
    if family.nx * family.n > _WORTH_PROBING and len(terms) > 8 * _PROBED_TERMS:
        # A hopeless job shows in a few terms, long before the limit is reached with all.
        share = _PROBED_TERMS / len(terms)
        limit = 2 * share * max_pieces
        probe = walk.run(terms[:_PROBED_TERMS], limit, too_many, lambda d: on_progress(share * d))
        walk.expected = max(walk.expected, len(probe.term) / share)
    return walk.run(terms, max_pieces, too_many, on_progress)


class _Walk:
    def __init__(self, family: Family, territory: Territory, watch_ties: bool) -> None:
        self._family = family
        self._territory = territory
        self._watch_ties = watch_ties
        # A first guess: each leader variable, up to some, doubles the regions of a polyhedron.
        self.expected = len(family.limits) * 2.0 ** min(family.nx, _DOUBLING_VARIABLES)
        """The number of pieces that is foreseen, which tells whether compiling pays."""

    def run(
        self,
        terms: Int[np.ndarray, " terms"],
        limit: float,
        too_many: SizeLimitError,
        on_progress: Callable[[float], None],
    ) -> Pieces:
        crossings = self._first_crossings(terms)
        seen = np.zeros(0, np.uint64)
        steps: list[_Step] = []
        n_pieces = 0
        while jobs := self._jobs(crossings, seen):
            waiting = sum(count for _, count in jobs)
            self.expected = max(self.expected, 2 * (n_pieces + waiting))
            advance = functools.partial(self._advance, compiled=self._worth_compiling())
            wave: list[_Step] = []
            for part in slices(len(jobs), _JOBS_AT_ONCE):
                done = map_threads(advance, [job for job, _ in jobs[part]])
                wave += done
                n_pieces += sum(len(step.keys) for step in done)
                waiting -= sum(count for _, count in jobs[part])
                if n_pieces > limit:
                    raise too_many
                # A piece of the next wave is reached across several of its walls.
                ahead = sum(len(step.onward.term) for step in wave) / (2 * self._family.nx)
                on_progress(n_pieces / max(n_pieces + waiting + ahead, 1))
            seen = np.sort(np.concatenate([seen, *(step.keys for step in wave)]), kind="stable")
            crossings = _concatenated([step.onward for step in wave])
            steps += [step._replace(onward=crossings.take(np.arange(0))) for step in wave]
        pieces = _with_outer_walls(steps)
        if len(pieces.starts) < len(terms):
            raise NumericalError("A follower has no piece inside the leader's set.")
        return pieces

    def _worth_compiling(self) -> bool:
        family = self._family
        work = policy.walk_work(self.expected, family.m, family.n, family.nx)
        return work > 1 and clock.seconds_left() > policy.SECONDS_TO_COMPILE

    def _first_crossings(self, terms: Int[np.ndarray, " terms"]) -> _Crossings:
        """The optimal bases at the start, where only the perturbation can ask for a pivot."""
        family = self._family
        found = family.solve(terms, self._territory.start[terms // family.n_scenarios])
        if found.status.any():
            raise NumericalError("A follower has no optimal basis inside the leader's set.")
        zeros = np.zeros(len(terms), np.int32)
        no_wall = np.zeros((len(terms), family.nx + 1))
        return _Crossings(terms, found.basis, no_wall, zeros.astype(np.uint64), zeros, zeros)

    def _jobs(
        self, crossings: _Crossings, seen: UInt[np.ndarray, " pieces"]
    ) -> list[tuple[_Crossings, int]]:
        """The crossings that lead to no known piece, in parts; and the distinct ones in each."""
        family = self._family
        basis_keys = set_keys(crossings.basis)
        keys = tagged(basis_keys, crossings.term)
        new = np.flatnonzero(~among(keys, seen))
        if not len(new):
            return []
        if crossings.pivots[new].max() > most_pivots(family):
            raise endless_pivots()
        order = new[np.lexsort((crossings.term[new], basis_keys[new]))]
        # Crossings to one piece stay in one job, which lists that piece once.
        starts = np.flatnonzero(np.append(True, keys[order][1:] != keys[order][:-1]))
        entries = (min(family.m, family.n) + 8) * (family.m + family.n) * (family.nx + 1)
        most = max(16, 2 * policy.ENTRIES_AT_ONCE // entries)
        size = min(most, max(_FEWEST_PER_JOB, -(-len(starts) // 2)))
        parts = np.split(order, starts[size::size])
        counts = [len(starts[part]) for part in slices(len(starts), size)]
        return [(crossings.take(part), count) for part, count in zip(parts, counts, strict=True)]

    def _advance(self, crossings: _Crossings, compiled: bool) -> _Step:
        """One step of each crossing: a further pivot, or a piece and its new crossings."""
        clock.check_time()
        family = self._family
        bases = Bases(family, crossings.term, crossings.basis, compiled=compiled)
        blocking = bases.blocking(crossings.wall)
        blocked = np.flatnonzero(blocking != NO_CONSTRAINT)
        arrived = np.flatnonzero(blocking == NO_CONSTRAINT)
        keys = tagged(bases.keys[arrived], crossings.term[arrived])
        keys, first = np.unique(keys, return_index=True)
        arrived = arrived[first]

        walls, constraints = self._facets(bases, arrived)
        piece, facet = np.nonzero(constraints != NO_CONSTRAINT)
        source = np.concatenate([arrived[piece], blocked])
        entering = np.concatenate([constraints[piece, facet], blocking[blocked]])
        leaving, tied, tilts = _pivot(bases, source, entering, arrived)
        if self._watch_ties and bases.ties_move_coupling(arrived[tied]):
            raise TiesMatter

        term = crossings.term[arrived]
        pieces = Pieces(
            term=term,
            key=tagged(bases.keys[arrived], family.variant[term]),
            walls=walls,
            outer=constraints == NO_CONSTRAINT,
            loss=bases.losses(arrived),
            coupling=bases.coupling(arrived),
            values=bases.along_vertex(family.costs[term, :2], arrived),
            tilts=tilts,
        )
        onward = _Crossings(
            term=crossings.term[source],
            basis=exchanged(bases.basis[source], leaving, entering),
            wall=np.concatenate([walls[piece, facet], crossings.wall[blocked]]),
            origin=np.concatenate([keys[piece], crossings.origin[blocked]]),
            facet=np.concatenate([facet, crossings.facet[blocked]]),
            pivots=np.concatenate([np.zeros(len(piece), int), crossings.pivots[blocked] + 1]),
        )
        exists = leaving != NO_CONSTRAINT
        return _Step(pieces, keys, onward.take(exists), onward.take(~exists))

    def _facets(
        self, bases: Bases, arrived: Int[np.ndarray, " pieces"]
    ) -> tuple[Float[np.ndarray, "pieces walls nx+1"], Int[np.ndarray, "pieces walls"]]:
        """The facets of some bases, and their constraints: `NO_CONSTRAINT` for the leader's own."""
        region, same = np.unique(bases.region[arrived], return_inverse=True)
        program = bases.term[bases.first[region]] // self._family.n_scenarios
        own = self._territory.leader_rows[program]
        rows = np.concatenate([own, bases.regions.walls[region]], axis=1)
        needed = facets(rows, expected=self.expected / 2)
        width = max(1, int(needed.sum(1).max(initial=0)))
        of_rows = np.full(needed.shape, NO_CONSTRAINT, np.int32)
        of_rows[:, own.shape[1] :] = bases.wall_constraints[region]
        constraints = np.full((len(region), width), NO_CONSTRAINT, np.int32)
        constraints[np.arange(width) < needed.sum(1, keepdims=True)] = of_rows[needed]
        return packed(rows, needed, width)[same], constraints[same]


def _pivot(
    bases: Bases,
    source: Int[np.ndarray, " pivots"],
    entering: Int[np.ndarray, " pivots"],
    arrived: Int[np.ndarray, " pieces"],
) -> tuple[Int[np.ndarray, " pivots"], Bool[np.ndarray, " pieces"], Float[np.ndarray, "pieces 2"]]:
    """The constraint that leaves in each pivot; and the ties and tilts of the new pieces.

    A lane of the kernel takes a fixed number of pivots of one basis, so that it compiles once. The
    pivots of a basis must be consecutive.
    """
    width = min(2 * bases.family.nx, _MOST_PIVOTS_PER_LANE)
    n_lanes = -(-np.bincount(source, minlength=len(bases.term)) // width)
    n_lanes[arrived] = np.maximum(n_lanes[arrived], 1)
    first_lane = np.cumsum(n_lanes) - n_lanes
    is_first = np.diff(source, prepend=-1) != 0
    rank = np.arange(len(source)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    place = first_lane[source] + rank // width, rank % width
    table = np.full((n_lanes.sum(), width), NO_CONSTRAINT, np.int32)
    table[place] = entering
    found = bases.pivots(np.arange(len(n_lanes)).repeat(n_lanes), table)
    return found.leaving[place], found.tied[first_lane[arrived]], found.tilts[first_lane[arrived]]


def _concatenated(parts: list[_Crossings]) -> _Crossings:
    return _Crossings(*map(np.concatenate, zip(*parts, strict=True)))


def _with_outer_walls(steps: list[_Step]) -> Pieces:
    """All pieces, with the walls marked at which a crossing found nothing."""
    pieces = joined([step.pieces for step in steps])
    term = np.concatenate([step.pieces.term for step in steps])
    keys = np.concatenate([step.keys for step in steps])[np.argsort(term, kind="stable")]
    stopped = _concatenated([step.stopped for step in steps])
    stopped = stopped.take(stopped.origin != 0)  # a first crossing began at no piece
    order = np.argsort(keys)
    pieces.outer[order[np.searchsorted(keys[order], stopped.origin)], stopped.facet] = True
    return pieces
