"""Seeded small problems, in which ties and degenerate vertices are the rule."""

import random
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from benchmarks.differential import magnitudes, structure
from benchmarks.differential.case import Case
from benchmarks.differential.draft import Draft
from benchmarks.differential.prices import kinds as prices


class Kind(NamedTuple):
    """A difficulty, how often it is drawn, and the least sizes at which it means something."""

    apply: Callable[[Draft], None]
    probability: float
    nx: int = 0
    ny: int = 1
    scenarios: int = 1
    rows: int = 0


class _Sizes(NamedTuple):
    """The values that each size is drawn from."""

    nx: tuple[int, ...]
    ny: tuple[int, ...]
    rows: tuple[int, ...]
    scenarios: tuple[int, ...]


# They are applied in this order: rows, then random data, then magnitudes, then options.
KINDS = {
    "blocks": Kind(structure.blocks, 0.12, ny=2, rows=2),
    "degenerate": Kind(structure.degenerate, 0.35),
    "equalities": Kind(structure.equalities, 0.15, ny=2),
    "hidden-equality": Kind(structure.hidden_equality, 0.08, ny=2),
    "leader-equality": Kind(structure.leader_equality, 0.08, nx=1),
    "flat-leader": Kind(structure.flat_leader, 0.06, nx=1),
    "fixed": Kind(structure.fixed, 0.1),
    "coupling": Kind(structure.coupling, 0.3),
    "infeasible": Kind(structure.infeasible, 0.04),
    "integers": Kind(structure.integers, 0.25, nx=1),
    "random-c": Kind(structure.random_c, 0.55, scenarios=2),
    "random-d_y": Kind(structure.random_d_y, 0.12, scenarios=2),
    "random-b": Kind(structure.random_b, 0.18, scenarios=2, rows=1),
    "random-b_eq": Kind(structure.random_b_eq, 0.08, ny=2, scenarios=2),
    "random-A": Kind(structure.random_a, 0.1, nx=1, scenarios=2, rows=1),
    "random-A_eq": Kind(structure.random_a_eq, 0.06, nx=1, ny=2, scenarios=2),
    "random-y_bounds": Kind(structure.random_y_bounds, 0.1, scenarios=2),
    "big-m": Kind(magnitudes.big_m, 0.12, nx=1),
    "penalty": Kind(magnitudes.penalty, 0.15),
    "wide": Kind(magnitudes.wide, 0.12),
    "open": Kind(magnitudes.open_sets, 0.25),
    "far": Kind(magnitudes.far, 0.25),
    "scaled": Kind(magnitudes.scaled, 0.15),
    "maximise": Kind(structure.maximise, 0.3),
    "follower-maximises": Kind(structure.follower_maximises, 0.2),
    "pessimistic": Kind(structure.pessimistic, 0.35),
    "weights": Kind(structure.weights, 0.25, scenarios=2),
    "cvar": Kind(structure.cvar, 0.18, scenarios=2),
}


# A problem with price terms has exactly one of these. Their probabilities are relative.
PRICE_FAMILIES = {
    "tolls": Kind(prices.tolls, 0.2, nx=1),
    "offers": Kind(prices.offers, 0.18, nx=1, rows=1),
    "quantities": Kind(prices.quantities, 0.18, nx=1, rows=1),
    "payments": Kind(prices.payments, 0.14, rows=1),
    "both": Kind(prices.both, 0.14, nx=1, rows=1),
    "zero-sum": Kind(prices.zero_sum, 0.06, nx=1),
    "quadratic": Kind(prices.quadratic, 0.1, nx=1, rows=1),
}


def _shared(*names: str) -> dict[str, Kind]:
    return {name: KINDS[name] for name in names}


# The kinds that go with a family: those that are applied before it, and those after it.
_BEFORE_PRICES = {
    **_shared("blocks"),
    "market": Kind(prices.market, 0.3, ny=2),
    **_shared("degenerate", "equalities"),
    "hidden-equality": KINDS["hidden-equality"]._replace(probability=0.04),
    **_shared("leader-equality", "flat-leader", "fixed"),
    "coupling": KINDS["coupling"]._replace(probability=0.2),
    **_shared("infeasible", "integers", *(name for name in KINDS if name.startswith("random-"))),
    "dependent": Kind(prices.dependent, 0.08, ny=2),
}
_AFTER_PRICES = {
    "random-d_price": Kind(prices.random_d_price, 0.12, scenarios=2, rows=1),
    "wall-tie": Kind(prices.wall_tie, 0.3),
    "backstop": Kind(prices.backstop, 0.6),
    "no-rival": Kind(prices.no_rival, 0.06, nx=1),
    "open-follower": Kind(prices.open_follower, 0.1),
    "open": KINDS["open"]._replace(probability=0.1),
    "far": Kind(partial(magnitudes.far, distances=(100, 1000)), 0.1),
    "scaled": Kind(partial(magnitudes.scaled, units=((10, 1), (2, 4))), 0.1),
    **_shared("maximise", "follower-maximises", "pessimistic", "weights", "cvar"),
}
_WITH_PRICES = _BEFORE_PRICES | _AFTER_PRICES
_WITH_FIXED_ROWS = set(_WITH_PRICES) - {"random-A", "random-A_eq"}
_COMPANIONS = {
    "tolls": _WITH_FIXED_ROWS,
    "offers": _WITH_FIXED_ROWS,
    "zero-sum": _WITH_FIXED_ROWS - {"random-d_y", "random-d_price", "maximise", "far"},
}
PRICE_KINDS = (*PRICE_FAMILIES, *(name for name in _WITH_PRICES if name not in KINDS))
ALL_KINDS = (*KINDS, *PRICE_KINDS)


def draw(seed: int, kinds: Collection[str] | None = None) -> Case:
    """The case of a seed. It has at least one of `kinds` and no other.

    By default all of `KINDS` may occur. If `kinds` has any of `PRICE_KINDS`, every case has price
    terms, of one of the families among them or, if there is none, of any family.
    """
    kinds = KINDS if kinds is None else kinds
    if not kinds or set(kinds) - set(ALL_KINDS):
        raise ValueError(f"kinds must be some of {', '.join(ALL_KINDS)}, not {sorted(kinds)}.")
    rng = random.Random(seed)
    return _draw_plain(rng, kinds) if set(kinds) <= set(KINDS) else _draw_priced(rng, kinds)


def _draw_plain(rng: random.Random, kinds: Collection[str]) -> Case:
    names: tuple[str, ...] = ()
    while not names:
        names = _some_of(rng, KINDS, kinds)
    sizes = _Sizes(
        nx=(0, 1, 1, 1, 2, 2, 2, 2, 3, 3),
        ny=(1, 2, 2, 2, 3, 3, 3, 4),
        rows=(0, 1, 2, 2, 3, 3, 4),
        scenarios=(2, 2, 3, 3, 4, 5),
    )
    return _build(rng, [KINDS[name] for name in names], sizes).finish(names)


def _draw_priced(rng: random.Random, kinds: Collection[str]) -> Case:
    families = [name for name in PRICE_FAMILIES if name in kinds] or list(PRICE_FAMILIES)
    (family,) = rng.choices(families, [PRICE_FAMILIES[name].probability for name in families])
    allowed = set(kinds).intersection(_COMPANIONS.get(family, _WITH_PRICES))
    before = _some_of(rng, _BEFORE_PRICES, allowed)
    after = _some_of(rng, _AFTER_PRICES, allowed)
    table = _WITH_PRICES | PRICE_FAMILIES
    sizes = _Sizes(
        nx=(0, 1, 1, 1, 2, 2, 2, 2),
        ny=(1, 2, 2, 3, 3),
        rows=(0, 1, 1, 2, 2, 3),
        scenarios=(2, 2, 3),
    )
    draft = _build(rng, [table[name] for name in (*before, family, *after)], sizes)
    if family == "zero-sum":
        prices.oppose(draft)
    return draft.finish((family, *before, *after))


def _some_of(rng: random.Random, table: dict[str, Kind], kinds: Collection[str]) -> tuple[str, ...]:
    return tuple(name for name in table if name in kinds and rng.random() < table[name].probability)


def _build(rng: random.Random, chosen: list[Kind], sizes: _Sizes) -> Draft:
    nx = max(rng.choice(sizes.nx), *(kind.nx for kind in chosen))
    ny = max(rng.choice(sizes.ny), *(kind.ny for kind in chosen))
    rows = max(rng.choice(sizes.rows), *(kind.rows for kind in chosen))
    count = rng.choice(sizes.scenarios) if any(kind.scenarios > 1 for kind in chosen) else 1
    draft = Draft(rng, nx, ny, count)
    if KINDS["blocks"] in chosen:
        structure.blocks(draft)  # the rows must know the blocks
    structure.plain_rows(draft, rows)
    for kind in chosen:
        if kind.apply is not structure.blocks:
            kind.apply(draft)
    return draft
