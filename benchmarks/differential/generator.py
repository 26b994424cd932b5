"""Seeded small problems, in which ties and degenerate vertices are the rule."""

import random
from collections.abc import Callable, Collection
from typing import NamedTuple

from benchmarks.differential import magnitudes, structure
from benchmarks.differential.case import Case
from benchmarks.differential.draft import Draft


class Kind(NamedTuple):
    """A difficulty, how often it is drawn, and the least sizes at which it means something."""

    apply: Callable[[Draft], None]
    probability: float
    nx: int = 0
    ny: int = 1
    scenarios: int = 1
    rows: int = 0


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


def draw(seed: int, kinds: Collection[str] | None = None) -> Case:
    """The case of a seed. It has at least one of `kinds` and no other; by default all may occur."""
    allowed = list(KINDS) if kinds is None else [name for name in KINDS if name in kinds]
    if kinds is not None and (not kinds or set(kinds) - set(KINDS)):
        raise ValueError(f"kinds must be some of {', '.join(KINDS)}, not {sorted(kinds)}.")
    rng = random.Random(seed)
    names: tuple[str, ...] = ()
    while not names:
        names = tuple(name for name in allowed if rng.random() < KINDS[name].probability)
    chosen = [KINDS[name] for name in names]

    nx = max(rng.choice((0, 1, 1, 1, 2, 2, 2, 2, 3, 3)), *(kind.nx for kind in chosen))
    ny = max(rng.choice((1, 2, 2, 2, 3, 3, 3, 4)), *(kind.ny for kind in chosen))
    rows = max(rng.choice((0, 1, 2, 2, 3, 3, 4)), *(kind.rows for kind in chosen))
    count = rng.choice((2, 2, 3, 3, 4, 5)) if any(kind.scenarios > 1 for kind in chosen) else 1
    draft = Draft(rng, nx, ny, count)
    if "blocks" in names:
        structure.blocks(draft)  # the rows must know the blocks
    structure.plain_rows(draft, rows)
    for kind in chosen:
        if kind.apply is not structure.blocks:
            kind.apply(draft)
    return draft.finish(names)
