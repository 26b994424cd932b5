"""Listing every basis that is optimal for some x, by a breadth-first walk of pivots.

The x at which a basis is optimal form a closed polytope, which may be flat: a vertex can be optimal
on a wall alone, and still be the leader's best. From each basis whose polytope is not empty, the
walk pivots on every margin that reaches zero there. The optimal bases at one x are linked by such
pivots, and the x with an optimum form a convex set, so the walk finds them all.

A margin that is zero for every x is a lasting tie, and each could double the bases. So its next
level takes its place, which keeps the bases that the tie rule picks. That is exact while the best y
does not depend on the prices, nor the best prices on y. With products of the two, all are kept.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.affine import values_at
from jaxbilevel._linear.keys import among, set_keys, tagged
from jaxbilevel._lp.boxes import worth_compiling
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError, SizeLimitError
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._parametric.closed.family import PricedFamily, PricedProgram, families_of
from jaxbilevel._parametric.closed.pieces import (
    ClosedPieces,
    Listing,
    joined_listings,
)
from jaxbilevel._parametric.closed.reading import Reading
from jaxbilevel._parametric.closed.regions import (
    Walls,
    all_walls,
    farthest_zero,
    touched_walls,
)
from jaxbilevel._parametric.closed.starts import Territory, first_bases
from jaxbilevel._parametric.closed.tableaus import Tableaus, ratio_test
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import map_threads

_PROBED_TERMS = 2
_WORTH_PROBING = 12  # nx · n, below which a term cannot have very many pieces
_JOBS_AT_ONCE = 4
_BASES_PER_PIECE = 2  # the bases that are tried, as a rule at most
_PROGRAMS_PER_PIECE = 8


class _LevelsFail(Exception):
    """A lasting tie has no best choice, so the next levels cannot guide the walk."""


class _Bases(NamedTuple):
    term: Int[np.ndarray, " k"]
    basis: Int[np.ndarray, "k n"]


class _Step(NamedTuple):
    found: Listing
    onward: _Bases
    live_terms: Int[np.ndarray, " live"]
    ray_terms: tuple[Int[np.ndarray, " of_y"], Int[np.ndarray, " of_prices"]]
    """The terms with a ray that moves a factor of the products of prices and y."""


def list_closed_pieces(
    programs: Sequence[PricedProgram],
    n_scenarios: int,
    territory: Territory,
    ties: Ties,
    max_pieces: int,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Listing:
    """The pieces of all terms. Term `s · len(programs) + p` is program p in scenario s.

    `on_progress` is called often, with a high estimate of the share of the work that is done.

    Raises:
        SizeLimitError: There are more than `max_pieces`.
    """
    parts: list[Listing] = []
    terms_done = 0
    for family, numbers in families_of(programs, n_scenarios):

        def report(done: float, before: int = terms_done, own: int = len(numbers)) -> None:
            on_progress((before + done * own) / (len(programs) * n_scenarios))

        room = max_pieces - sum(len(part.pieces.term) for part in parts)
        own = territory
        if territory.bases is not None:
            own = territory._replace(bases=territory.bases[numbers])
        try:
            found = _Walk(family, own, ties, by_levels=True).run_all(room, report)
        except _LevelsFail:
            found = _Walk(family, own, ties, by_levels=False).run_all(room, report)
        for pieces in (found.pieces, found.rays):
            pieces.term[:] = numbers[pieces.term]
        parts.append(found)
        terms_done += len(numbers)
    return joined_listings(parts)


class _Walk:
    def __init__(
        self, family: PricedFamily, territory: Territory, ties: Ties, *, by_levels: bool
    ) -> None:
        self._family = family
        self._territory = territory
        self._ties = ties
        self._mends = bool(family.is_mended.any())
        self._by_levels = by_levels and not family.loss_price_y.any()
        self._start = np.zeros((len(family.polyhedron), family.nx))
        self._expected = 0.0

    def run_all(self, limit: int, on_progress: Callable[[float], None]) -> Listing:
        """Walk all terms. A hopeless job shows in a few, long before the limit is reached."""
        terms = np.arange(len(self._family.polyhedron))
        dimension = self._territory.dimension
        may_be_many = dimension > 1 and dimension * self._family.n >= _WORTH_PROBING
        if may_be_many and len(terms) > 8 * _PROBED_TERMS:
            share = _PROBED_TERMS / len(terms)
            probe = self._run(
                terms[:_PROBED_TERMS], 2 * share * limit, lambda d: on_progress(share * d)
            )
            self._expected = len(probe.pieces.term) / share
        return self._run(terms, limit, on_progress)

    def _run(
        self, terms: Int[np.ndarray, " terms"], limit: float, on_progress: Callable[[float], None]
    ) -> Listing:
        family = self._family
        starts = first_bases(family, terms, self._territory, tie_sign(self._ties))
        self._start[starts.term] = starts.x
        waiting = _Bases(starts.term, starts.basis)
        seen = np.zeros(0, np.uint64)
        steps: list[_Step] = []
        n_pieces = 0
        too_many = SizeLimitError("The scenarios have too many pieces for the memory.")
        entries = (family.m + 2 * family.n) * (family.nx + 8) + min(family.m, family.n) ** 2
        while True:
            basis_keys = set_keys(waiting.basis)
            keys, first = np.unique(tagged(basis_keys, waiting.term), return_index=True)
            is_new = ~among(keys, seen)
            if not is_new.any():
                break
            seen = np.sort(np.concatenate([seen, keys[is_new]]), kind="stable")
            if len(seen) > _BASES_PER_PIECE * limit:
                raise too_many
            new = first[is_new]
            new = new[np.argsort(basis_keys[new], kind="stable")]  # equal bases share their factor
            self._expected = max(self._expected, len(seen))
            compiled = worth_compiling(_PROGRAMS_PER_PIECE * self._expected)
            compiled &= clock.seconds_left() > policy.SECONDS_TO_COMPILE
            advance = functools.partial(self._advance, compiled=compiled)
            jobs = [
                _Bases(waiting.term[new[part]], waiting.basis[new[part]])
                for part in policy.parts(len(new), entries, policy.ENTRIES_IN_CACHE)
            ]
            wave: list[_Step] = []
            for part in policy.parts(len(jobs), 1, _JOBS_AT_ONCE):
                done = map_threads(advance, jobs[part])
                wave += done
                n_pieces += sum(len(step.live_terms) for step in done)
                if n_pieces > limit:
                    raise too_many
                ahead = sum(len(step.onward.term) for step in wave) / (2 * family.nx)
                on_progress(n_pieces / max(len(seen) + ahead, self._expected))
            waiting = _Bases(*map(np.concatenate, zip(*(s.onward for s in wave), strict=True)))
            steps += [step._replace(onward=_Bases(terms[:0], waiting.basis[:0])) for step in wave]
        return self._result(steps, starts.term)

    def _result(self, steps: list[_Step], terms: Int[np.ndarray, " terms"]) -> Listing:
        if not steps:
            width = self._family.nx + 1
            none = ClosedPieces(
                terms,
                np.zeros((0, 1, width)),
                np.zeros((0, 1), bool),
                np.zeros((0, width)),
                np.zeros((0, 0, 0)),
                np.zeros((0, 0), int),
            )
            return Listing(none, none, terms, np.zeros((0, width)), True)
        if len(np.unique(np.concatenate([step.live_terms for step in steps]))) < len(terms):
            if self._by_levels:
                raise _LevelsFail
            raise NumericalError("A follower has no piece inside the leader's set.")
        of_y, of_prices = map(np.concatenate, zip(*(step.ray_terms for step in steps), strict=True))
        listing = joined_listings([step.found for step in steps])
        return listing._replace(is_complete=not np.isin(of_y, of_prices).any())

    def _advance(self, bases: _Bases, compiled: bool) -> _Step:
        """The pieces of some bases, and the bases that their pivots lead to."""
        clock.check_time()
        territory = self._territory
        tableaus = Tableaus(self._family, bases.term, bases.basis, tie_sign(self._ties))
        levels = self._levels(tableaus)
        is_lasting = ~tableaus.margins.any(2) & ~tableaus.is_missing
        margins = tableaus.margins.copy()
        is_open = is_lasting.copy()
        for level in levels[1:]:
            margins[is_open] = level[is_open]
            is_open[is_open] = ~margins[is_open].any(1)
        own = territory.leader_rows * np.append(-np.ones(self._family.nx), 1)
        margins = np.concatenate(
            [margins, np.broadcast_to(own, (len(margins), *own.shape))], axis=1
        )
        is_live, walls = touched_walls(margins, territory.box, compiled=compiled)
        walls = Walls(*(array[walls.margin < is_open.shape[1]] for array in walls))

        index, constraint = self._pivots_on_ties(tableaus, margins, is_live, is_lasting, is_open)
        near = np.concatenate([walls.point, self._start[bases.term[index]]])
        index = np.concatenate([walls.polytope, index])
        constraint = np.concatenate([walls.margin, constraint])
        rates = tableaus.rates(index, constraint)
        pivot, partner = ratio_test(levels, index, rates, near, territory.box)
        onward = tableaus.exchanged(index[pivot], constraint[pivot], partner)

        is_ray = np.bincount(pivot, minlength=len(index)) == 0
        place = index[is_ray], constraint[is_ray]
        if self._by_levels and (is_lasting[place] & tableaus.ties[place].any(1)).any():
            raise _LevelsFail
        if territory.extent is not None:
            walls = all_walls(margins[:, : is_open.shape[1]], territory.extent)
        reading = Reading(tableaus, walls, territory, self._ties)
        pieces = reading.pieces(np.flatnonzero(is_live), is_lasting, by_levels=self._by_levels)
        is_ray &= is_live[index]
        rays = reading.rays(index[is_ray], constraint[is_ray], rates[is_ray])
        farthest = farthest_zero(margins[is_live]) if territory.is_cut_off else 0.0
        found = Listing(pieces, rays.places, rays.prices, rays.domain, True, farthest)
        next_bases = _Bases(bases.term[index[pivot]], onward)
        return _Step(found, next_bases, bases.term[is_live], rays.factor_terms)

    def _levels(self, tableaus: Tableaus) -> list[Float[np.ndarray, "bases constraints nx+1"]]:
        if not self._by_levels:
            return [tableaus.margins]
        generic = np.zeros(tableaus.margins.shape)
        generic[..., -1] = tableaus.generic
        if not self._mends:
            return [tableaus.margins, tableaus.ties, generic]
        # The multipliers of the coupling rows must be zero, which no level of the slacks knows.
        is_basic = tableaus.is_basic[..., None]
        return [tableaus.margins, tableaus.ties * is_basic, generic * is_basic]

    def _pivots_on_ties(
        self,
        tableaus: Tableaus,
        margins: Float[np.ndarray, "bases margins nx+1"],
        is_live: Bool[np.ndarray, " bases"],
        is_lasting: Bool[np.ndarray, "bases constraints"],
        is_open: Bool[np.ndarray, "bases constraints"],
    ) -> tuple[Int[np.ndarray, " pivots"], Int[np.ndarray, " pivots"]]:
        """The ties that no level decides, and steps from a first basis to one that they pick."""
        wanted = is_open & is_live[:, None]
        if self._by_levels and len(dead := np.flatnonzero(~is_live)):
            x = self._start[tableaus.term[dead]]
            is_optimal = (values_at(tableaus.margins[dead], x) >= -tolerances.ACCEPTANCE).all(1)
            fails = is_lasting[dead] & (values_at(margins[dead, : is_open.shape[1]], x) < 0)
            moves = is_optimal & fails.any(1)
            wanted[dead[moves], fails[moves].argmax(1)] = True
        index, constraint = np.nonzero(wanted)
        return index, constraint
