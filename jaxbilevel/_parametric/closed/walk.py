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
    NO_PRICE,
    ClosedPieces,
    Listing,
    joined_listings,
    with_strict_walls,
    without_empty,
)
from jaxbilevel._parametric.closed.regions import (
    Walls,
    all_walls,
    as_rows,
    gathered,
    reach,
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
_RAY_RATE = 1e-6  # a ray is reported where the loss falls along it by this share, or faster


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
        self._has_products = bool(family.loss_price_y.any())
        self._mends = bool(family.is_mended.any())
        self._by_levels = by_levels and not self._has_products
        self._start = np.zeros((len(family.polyhedron), family.nx))
        self._expected = 0.0
        self._dimension = np.count_nonzero(np.diff(territory.box, axis=0))

    def run_all(self, limit: int, on_progress: Callable[[float], None]) -> Listing:
        """Walk all terms. A hopeless job shows in a few, long before the limit is reached."""
        terms = np.arange(len(self._family.polyhedron))
        may_be_many = self._dimension > 1 and self._dimension * self._family.n >= _WORTH_PROBING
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
        found, ray_terms = self._listing(tableaus, is_live, is_lasting, walls, place, rates[is_ray])
        return _Step(
            found, _Bases(bases.term[index[pivot]], onward), bases.term[is_live], ray_terms
        )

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
        """The ties that no level decides, and the steps from a first basis to one that they pick."""
        wanted = is_open & is_live[:, None]
        if self._by_levels and len(dead := np.flatnonzero(~is_live)):
            x = self._start[tableaus.term[dead]]
            is_optimal = (values_at(tableaus.margins[dead], x) >= -tolerances.ACCEPTANCE).all(1)
            fails = is_lasting[dead] & (values_at(margins[dead, : is_open.shape[1]], x) < 0)
            moves = is_optimal & fails.any(1)
            wanted[dead[moves], fails[moves].argmax(1)] = True
        index, constraint = np.nonzero(wanted)
        return index, constraint

    def _listing(
        self,
        tableaus: Tableaus,
        is_live: Bool[np.ndarray, " bases"],
        is_lasting: Bool[np.ndarray, "bases constraints"],
        walls: Walls,
        rays: tuple[Int[np.ndarray, " rays"], Int[np.ndarray, " rays"]],
        rates: Float[np.ndarray, "rays constraints"],
    ) -> tuple[Listing, tuple[Int[np.ndarray, " of_y"], Int[np.ndarray, " of_prices"]]]:
        """The pieces of the live bases, and what the pivots that found no partner mean."""
        is_edge = is_live[rays[0]]
        rays = rays[0][is_edge], rays[1][is_edge]
        optimal = self._optimal_sets(tableaus, walls)
        found, prices, ray_terms = self._rays(tableaus, optimal, rays, rates[is_edge])
        domain = as_rows(tableaus.margins[rays])
        pieces = self._pieces(tableaus, optimal, np.flatnonzero(is_live), is_lasting, walls)
        return Listing(pieces, found, prices, domain[domain[:, :-1].any(1)], True), ray_terms

    def _optimal_sets(self, tableaus: Tableaus, walls: Walls) -> ClosedPieces:
        """For every basis, where it is the follower's optimum, with no regard to the tie rule."""
        count = len(tableaus.term)
        if self._ties == "optimistic":
            is_needed = ~walls.is_copy & (
                reach(walls.row, self._territory.outer_box) > tolerances.ZERO
            )
            walls = Walls(*(array[is_needed] for array in walls))
        rows = gathered(walls.polytope, walls.row, count)
        loss, curvature = tableaus.losses(np.arange(count))
        is_strict = np.zeros(rows.shape[:2], bool)
        curvature = curvature if curvature.any() else curvature[:, :0, :0]
        basis = tableaus.bases.basis[:, : None if self._dimension <= 1 else 0]
        pieces = ClosedPieces(tableaus.term, rows, is_strict, loss, curvature, basis)
        if not self._mends:
            return pieces
        # A coupling row that costs the follower something is one that it would not keep.
        place = np.nonzero(tableaus.is_basic & self._family.is_mended[tableaus.program])
        return pieces.with_walls(gathered(place[0], as_rows(-tableaus.margins[place]), count))

    def _pieces(
        self,
        tableaus: Tableaus,
        optimal: ClosedPieces,
        live: Int[np.ndarray, " live"],
        is_lasting: Bool[np.ndarray, "bases constraints"],
        walls: Walls,
    ) -> ClosedPieces:
        leader_rows = self._territory.leader_rows
        box = self._territory.outer_box
        count = len(tableaus.term)
        pieces = optimal
        if not self._by_levels:
            # The tie rule picks no basis that a single pivot would improve on.
            place = np.nonzero(
                is_lasting & tableaus.ties.any(2) & (tableaus.is_basic | (not self._mends))
            )
            if len(place[0]):
                pieces = pieces.with_walls(gathered(place[0], as_rows(tableaus.ties[place]), count))
        if self._family.coupling_x.shape[1]:
            coupling = tableaus.bases.coupling()
            coupling[..., :-1] *= -1
            is_level = ~coupling[..., :-1].any(2) & (coupling[..., -1] > -tolerances.FEASIBILITY)
            coupling[is_level, -1] = 1
            pieces = pieces.with_walls(as_rows(coupling))
        pieces = pieces.take(live)
        if self._ties == "pessimistic":
            place = walls.polytope, walls.margin
            harmless = tableaus.ties[place] * ~is_lasting[place][:, None]
            pieces = with_strict_walls(
                pieces, gathered(walls.polytope, harmless, count)[live], leader_rows, box
            )
        elif pieces.walls.shape[1] == optimal.walls.shape[1] and not self._mends:
            return pieces
        return without_empty(pieces, leader_rows, box)[0]

    def _rays(
        self,
        tableaus: Tableaus,
        optimal: ClosedPieces,
        rays: tuple[Int[np.ndarray, " rays"], Int[np.ndarray, " rays"]],
        rates: Float[np.ndarray, "rays constraints"],
    ) -> tuple[ClosedPieces, Int[np.ndarray, " found"], tuple[np.ndarray, np.ndarray]]:
        """Where a ray is free for the follower and moves the loss, and the price that it moves."""
        family = self._family
        index, constraint = rays
        program = tableaus.program[index]
        of_y = tableaus.is_basic[rays]
        along = -rates
        along[np.arange(len(index)), constraint] = 1
        uses_coupling = (family.is_mended[program] & (abs(along) > tolerances.RANK)).any(1)
        of_prices = ~of_y & ~uses_coupling
        moved = np.einsum("rc,rck->rk", along, family.price_limits[program])
        moved[abs(moved) <= tolerances.RANK * abs(family.price_limits[program]).max(1)] = 0
        term = tableaus.term[index]
        in_products = (moved != 0) & family.loss_price_y[program].any(2)
        ray_terms = term[of_y & self._has_products], term[of_prices & in_products.any(1)]

        falls = -tableaus.ties[rays]
        falls[:, -1] -= _RAY_RATE * abs(falls).max(1)
        chosen = (of_y | of_prices) & falls.any(1) & family.is_paid[program]
        limits = np.stack([-tableaus.margins[rays], falls], axis=1)
        found = optimal.take(index[chosen]).with_walls(as_rows(limits[chosen]))
        found, is_kept = without_empty(found, self._territory.leader_rows, self._territory.box)
        prices = np.full(len(index), NO_PRICE)
        if moved.shape[1]:
            blamed = (abs(moved) * abs(tableaus.price_weights[index]).max(2)).argmax(1)
            prices = np.where(of_y, NO_PRICE, family.priced_rows[program, blamed])
        return found, prices[chosen][is_kept], ray_terms
