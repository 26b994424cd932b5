"""The pieces of each scenario: the bases that are optimal on some part of the leader's set."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._kernels.respond import Follower
from jaxbilevel._lp.polytopes import empty_rows, facets, packed, stack_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError, SizeLimitError
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._parametric.bases import (
    Bases,
    basis_keys,
    dual_pivots,
    mixed,
    stacked_followers,
)
from jaxbilevel._parametric.followers import solve_followers
from jaxbilevel._presolve.reduced import Reduced, generic_interior_x
from jaxbilevel._runtime.devices import map_threads

_ENTRIES_AT_ONCE = 1 << 22
_PROBED_SCENARIOS = 2
_THREADS = 4
_FEWEST_PER_THREAD = 200


class Pieces(NamedTuple):
    """Pieces in the order of their scenarios. Those of one scenario tile the leader's set once."""

    scenario: Int[np.ndarray, " pieces"]
    key: np.ndarray
    """A hash of the basis and its problem."""
    walls: Float[np.ndarray, "pieces walls nx+1"]
    """The facets that lie inside the box, the leader's own among them, padded with 0 ≤ 1."""
    outcome: Float[np.ndarray, "pieces nx+1"]
    """d_y·y as an affine map of x."""
    cost: Float[np.ndarray, "pieces nx+1"]
    """c·y as an affine map of x."""
    coupling: Float[np.ndarray, "pieces coupling nx+1"]
    """The coupling rows as rows in x."""
    tied: Bool[np.ndarray, "pieces coupling"]
    """Whether another optimum of the follower changes that row."""
    tilts: Float[np.ndarray, "pieces 2"]
    """The range of t in which the basis stays optimal for c + t·(the first tie cost)."""
    outer: Bool[np.ndarray, "pieces walls"]
    """The walls with no piece beyond them: those of the leader's set, and the padding."""


def scenario_pieces(
    problems: Sequence[Reduced],
    owner: Int[np.ndarray, " scenarios"],
    costs: Float[np.ndarray, "scenarios ny"],
    ties: Ties,
    max_pieces: int,
    check: Callable[[float], None] = lambda done: None,
) -> Pieces:
    """Walk from one piece of each scenario across every wall. Every follower must be bounded.

    The problems share nx and ny, and `owner` assigns the scenarios to them. `check` is called
    often, with a high estimate of the share of the work that is done, and may raise to stop it.
    """
    walk = _Walk(problems, owner, costs, ties)
    if walk.nx * costs.shape[1] > 60 and len(costs) > 8 * _PROBED_SCENARIOS:
        # A hopeless job shows in a few scenarios, long before the limit is reached with all.
        share = 2 * max_pieces * _PROBED_SCENARIOS // len(costs)
        walk.run(np.arange(_PROBED_SCENARIOS), share, max_pieces, check)
    return walk.run(np.arange(len(costs)), max_pieces, max_pieces, check)


def merged(pieces: Pieces, n_scenarios: int) -> tuple[Pieces, Int[np.ndarray, " scenarios"]]:
    """Keep one of the scenarios that have the same pieces, and say which each has become."""
    keys = mixed(pieces.key + mixed(pieces.tied @ np.arange(1, pieces.tied.shape[1] + 1) ** 3))
    signatures = np.add.reduceat(keys, np.searchsorted(pieces.scenario, np.arange(n_scenarios)))
    _, first, same = np.unique(signatures, return_index=True, return_inverse=True)
    group = np.searchsorted(np.sort(first), first)[same]
    kept = np.flatnonzero(first[same][pieces.scenario] == pieces.scenario)
    pieces = Pieces(*(field[kept] for field in pieces))
    return pieces._replace(scenario=group[pieces.scenario]), group


def locating_scores(
    pieces: Pieces, d_y: Float[np.ndarray, "#scenarios ny"], ties: Ties
) -> Float[np.ndarray, "pieces nx+1"]:
    """Affine maps of which the largest at x, within a scenario, is that of the piece at x.

    By duality the follower's value is such a maximum. Its cost is tilted to the middle of
    `tilt_ranges`, so that two pieces can score alike, within rounding, only if their outcomes
    differ by less than rounding over that range.
    """
    size = abs(d_y).max(1)
    tilt = tilt_ranges(pieces).mean(0) * tie_sign(ties) / np.where(size > 0, size, 1)
    return pieces.cost + tilt[pieces.scenario, None] * pieces.outcome


def tilt_ranges(pieces: Pieces) -> Float[np.ndarray, "2 scenarios"]:
    """The least and the greatest tilt under which all pieces of a scenario stay optimal."""
    starts = np.flatnonzero(np.diff(pieces.scenario, prepend=-1))
    low, high = pieces.tilts.T
    return np.stack([np.maximum.reduceat(low, starts), np.minimum.reduceat(high, starts)])


def joined(parts: Sequence[Pieces]) -> Pieces:
    """Several sets of pieces as one, sorted by scenario."""
    scenario = np.concatenate([part.scenario for part in parts])
    place = np.argsort(np.argsort(scenario, kind="stable"))
    width = max(part.walls.shape[1] for part in parts)
    fields = {}
    for name, like in parts[0]._asdict().items():
        shape = (width, *like.shape[2:]) if name in ("walls", "outer") else like.shape[1:]
        shape, start = (len(place), *shape), 0
        fields[name] = empty_rows(*shape) if name == "walls" else np.zeros(shape, like.dtype)
        for part in parts:
            field = getattr(part, name)
            index: Any = (place[start : start + len(field)], *map(slice, field.shape[1:]))
            fields[name][index], start = field, start + len(field)
    return Pieces(**fields)


class _Walk:
    """A breadth-first search, with one batch of pivots for all scenarios at each depth."""

    def __init__(self, problems: Sequence[Reduced], owner: Any, costs: Any, ties: Ties) -> None:
        self.followers: Follower = stacked_followers(problems, ties)
        self.owner, self.costs, self.nx = owner, costs, problems[0].nx
        self.leader_rows = stack_rows([reduced.leader_rows for reduced in problems])
        self.coupling_rows = stack_rows([reduced.coupling_rows for reduced in problems])
        self.d_y = np.stack([reduced.d_y for reduced in problems])
        self.start = np.stack([generic_interior_x(reduced) for reduced in problems])

    def run(
        self, scenario: Any, limit: int, stated_limit: int, check: Callable[[float], None]
    ) -> Pieces:
        owner, share, visited = self.owner[scenario], len(scenario) / len(self.costs), 0
        found = solve_followers(self.followers, owner, self.start[owner], self.costs[scenario])
        if found.status.any():
            raise NumericalError("A follower has no optimal basis inside the leader's set.")
        basis, _ = self._settle(scenario, found.basis, np.zeros((len(scenario), self.nx + 1)))
        (m, ny), parts = self.followers.B.shape[1:], []
        step = max(16, _ENTRIES_AT_ONCE // ((min(m, ny) + 8) * (m + ny) * (self.nx + 1)))
        seen = np.zeros(0, np.uint64)
        while len(scenario):
            keys, first = np.unique(basis_keys(basis, scenario), return_index=True)
            new = ~_among(keys, seen)
            scenario, basis = scenario[first[new]], basis[first[new]]
            seen = np.sort(np.concatenate([seen, keys[new]]), kind="stable")
            if len(seen) > limit:
                raise SizeLimitError(f"The scenarios have more than {stated_limit:,} pieces.")
            reached = [(scenario[:0], basis[:0])]
            visit = functools.partial(self._visit, seen=seen)
            for wave in slices(len(scenario), _THREADS * step):
                size = min(step, max(_FEWEST_PER_THREAD, -(-len(scenario[wave]) // 2)))
                jobs = [(scenario[wave][s], basis[wave][s]) for s in slices(len(basis[wave]), size)]
                for pieces, *neighbours in map_threads(visit, jobs):
                    parts.append(pieces)
                    reached.append(tuple(neighbours))
                    visited += len(pieces.key)
                check(share * visited / len(seen))
            scenario, basis = map(np.concatenate, zip(*reached, strict=True))
        return joined(parts)

    def _visit(self, job: tuple[Any, Any], seen: Any) -> tuple[Pieces, Any, Any]:
        """Describe some scenarios' bases as pieces, and find the new ones across their walls."""
        scenario, basis = job
        owner = self.owner[scenario]
        bases = Bases(self.followers, owner, basis)
        keys, first, same = np.unique(
            basis_keys(basis, owner), return_index=True, return_inverse=True
        )
        rows = np.concatenate([self.leader_rows[owner], bases.slacks.rows], axis=1)
        needed = facets(rows[first], expected=len(seen))[same]
        width = max(1, int(needed.sum(1).max()))
        duals = bases.duals(self.costs[scenario])

        piece, wall = np.nonzero(np.arange(width) < needed.sum(1, keepdims=True))
        row = np.nonzero(needed)[1] - self.leader_rows.shape[1]
        entering = np.zeros((len(basis), width), basis.dtype)
        entering[piece, wall] = bases.slacks.constraint[piece, np.maximum(row, 0)]
        piece, wall = piece[row >= 0], wall[row >= 0]
        rates = bases.rates(entering)[piece, wall]
        after, crossed = dual_pivots(bases.basis[piece], entering[piece, wall], rates, duals[piece])
        walls = packed(rows, needed, width)
        new = np.flatnonzero(crossed & ~_among(basis_keys(after, scenario[piece]), seen))
        _, once, twin = np.unique(
            basis_keys(after[new], scenario[piece[new]]), return_index=True, return_inverse=True
        )
        # Most pivots land on a piece at once, and are followed up once however often they occur.
        lead = new[once]
        settled, exists = self._settle(
            scenario[piece[lead]], after[lead], walls[piece[lead], wall[lead]]
        )
        direct = exists & (basis_keys(settled) == basis_keys(after[lead]))
        rest = np.setdiff1d(new[~direct[twin]], lead)
        more, more_exist = self._settle(
            scenario[piece[rest]], after[rest], walls[piece[rest], wall[rest]]
        )
        followed = np.concatenate([lead, rest])
        crossed[followed] = exists = np.concatenate([exists, more_exist])
        outer = np.ones((len(basis), width), bool)
        outer[piece, wall] = ~crossed

        pieces = Pieces(
            scenario,
            keys[same],
            walls,
            np.einsum("pn,pnx->px", self.d_y[owner], bases.maps),
            np.einsum("pn,pnx->px", self.costs[scenario], bases.maps),
            coupling_in_x(self.coupling_rows[owner], bases),
            _tied(self.coupling_rows[owner, :, self.nx : -1], bases, duals[:, 0]),
            _tilts(duals),
            outer,
        )
        return pieces, scenario[piece[followed[exists]]], np.concatenate([settled, more])[exists]

    def _settle(self, scenario: Any, basis: Any, wall: Any) -> tuple[Any, Any]:
        return settle(self.followers, self.owner[scenario], self.costs[scenario], basis, wall)


def settle(
    followers: Follower,
    owner: Int[np.ndarray, " k"],
    costs: Float[np.ndarray, "k ny"],
    basis: Int[np.ndarray, "k ny"],
    wall: Float[np.ndarray, "k nx+1"],
) -> tuple[Int[np.ndarray, "k ny"], Bool[np.ndarray, " k"]]:
    """From optimal bases on a wall, pivot to those just beyond it, and say whether they exist.

    This is the dual simplex at a symbolic step across the wall, with a far smaller symbolic
    perturbation of b that picks one of the bases of a degenerate vertex.
    """
    basis, exists, busy = basis.copy(), np.ones(len(basis), bool), np.arange(len(basis))
    for _ in range(100 + 10 * followers.rhs.shape[1]):
        if not len(busy):
            return basis, exists
        bases = Bases(followers, owner[busy], basis[busy])
        slacks = bases.slacks
        blocking = (abs(slacks.rows - wall[busy, None]) <= tolerances.THICKNESS).all(2)
        urgency = 2 * blocking + slacks.perturbed
        moving = urgency.any(1)
        if moving.any():
            entering = np.take_along_axis(slacks.constraint, urgency.argmax(1)[:, None], axis=1)
            arguments = (
                bases.basis,
                entering[:, 0],
                bases.rates(entering)[:, 0],
                bases.duals(costs[busy]),
            )
            basis[busy[moving]], exists[busy[moving]] = dual_pivots(
                *(argument[moving] for argument in arguments)
            )
        busy = busy[moving & exists[busy]]
    raise NumericalError("The pivots across a wall did not end. Rescale the follower's rows.")


def coupling_in_x(
    rows: Float[np.ndarray, "bases coupling nx+ny+1"], bases: Bases
) -> Float[np.ndarray, "bases coupling nx+1"]:
    """The coupling rows with each basis's vertex put in."""
    nx = bases.maps.shape[2] - 1
    in_x = rows[..., nx:-1] @ bases.maps
    in_x[..., :-1] += rows[..., :nx]
    in_x[..., -1] = rows[..., -1] - in_x[..., -1]
    in_x[abs(in_x) < tolerances.ZERO] = 0
    return in_x


def _tied(rows: Any, bases: Bases, duals: Any) -> Bool[np.ndarray, "bases coupling"]:
    """Whether an edge that costs the follower nothing changes each of these rows in y."""
    changes = abs(bases.express(rows)) > tolerances.RANK
    return (changes & (duals <= tolerances.TIE)[:, None]).any(2)


def _tilts(duals: Float[np.ndarray, "pieces 3 ny"]) -> Float[np.ndarray, "pieces 2"]:
    main, tie = np.maximum(duals[:, 0], 0), duals[:, 1]
    limit = -main / np.where(abs(tie) > tolerances.TIE, tie, 1)
    low = np.where(tie > tolerances.TIE, limit, -1).max(1, initial=-1)
    return np.column_stack([low, np.where(tie < -tolerances.TIE, limit, 1).min(1, initial=1)])


def _among(keys: np.ndarray, sorted_keys: np.ndarray) -> Bool[np.ndarray, " keys"]:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys[np.searchsorted(sorted_keys, keys) % len(sorted_keys)] == keys
