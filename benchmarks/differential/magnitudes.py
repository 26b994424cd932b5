"""The kinds that give a draft large, small or missing numbers."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from benchmarks.differential.draft import Draft

# Beyond this, floats could not give the small difference of the offset and the other terms.
_LARGEST_OFFSET = 1e8

# Each is a base with its largest exponent.
_UNITS = ((10, 2), (10, 3), (2, 6), (2, 10))


def big_m(draft: Draft) -> None:
    """A leader variable switches a follower variable on, often to serve a demand."""
    i = draft.rng.randrange(draft.nx)
    j = draft.rng.randrange(draft.ny)
    if draft.chance(0.6):
        draft.x_bounds[i] = draft.x[i] + np.array([-1, 0])
    on_x = -draft.rng.choice((1e3, 1e4, 1e5, 1e5, 2e5, 1e6)) * np.eye(draft.nx)[i]
    limit = on_x[i] * draft.x_bounds[i, 0] + draft.y_bounds[:, j, 0].min()
    draft.add_row(on_x, np.eye(draft.ny)[j], limit)
    if draft.chance(0.5):
        block = next(block for block in draft.blocks if block[j])
        draft.add_equality(np.zeros(draft.nx), -1.0 * block)


def penalty(draft: Draft) -> None:
    """One cost is up to 1e6 times the others, for the leader, the follower or both."""
    price = draft.rng.choice((1e3, 9999, 1e4, 1e5, 1e5, 1e6, 1e6))
    sign = draft.rng.choice((1, 1, 1, -1))
    j = draft.rng.randrange(draft.ny)
    payer = draft.rng.choice(("leader", "follower", "both", "both", "x"))
    if payer == "x" and draft.nx:
        draft.d_x[draft.rng.randrange(draft.nx)] = sign * price
        return
    if payer != "follower":
        draft.d_y[:, j] += sign * price
    if payer != "leader":
        draft.c[:, j] += sign * price


def wide(draft: Draft) -> None:
    """Bounds of 1e6 to 1e9."""
    _loosen(draft, draft.rng.choice((1e6, 1e6, 1e7, 1e8, 1e9)))


def open_sets(draft: Draft) -> None:
    """Missing bounds. The optimum may be finite or not."""
    _loosen(draft, np.inf)


def far(draft: Draft, distances: Sequence[float] = (1e3, 1e4, 1e5, 1e5, 1e6, 1e6, 1e6)) -> None:
    """Variables near 1e3 to 1e6 with a range of a few units, set by bounds or by rows."""
    distance = draft.rng.choice(distances)
    shift = np.zeros(draft.nx + draft.ny)
    moved = draft.some(len(shift))
    shift[moved] = distance * draft.numbers(len(moved), values=(1, 1, 1, -1))
    x_shift, y_shift = np.split(shift, [draft.nx])
    draft.x_bounds += x_shift[:, None]
    draft.y_bounds += y_shift[:, None]
    draft.b += draft.A @ x_shift + draft.B @ y_shift
    draft.b_eq += draft.A_eq @ x_shift + draft.B_eq @ y_shift
    draft.b_leader += draft.A_leader @ x_shift + draft.B_leader @ y_shift
    draft.b_leader_eq += draft.A_leader_eq @ x_shift
    draft.c -= draft.C @ x_shift
    draft.d_y -= x_shift @ draft.Q
    draft.d_x -= draft.Q @ y_shift
    draft.d_price -= draft.R @ y_shift
    # A large value would hide an error of whole units within the relative tolerance.
    added = draft.d_x @ x_shift + draft.d_y[0] @ y_shift + x_shift @ draft.Q @ y_shift
    if abs(added) <= _LARGEST_OFFSET and draft.chance(0.7):
        draft.offset -= added
    if draft.chance(0.35):
        _bounds_to_rows(draft, moved[0])


def scaled(draft: Draft, units: Sequence[tuple[int, int]] = _UNITS) -> None:
    """Rows and columns in other units, by powers of ten or of two."""
    base, reach = draft.rng.choice(units)
    while not _rescale(draft, base, reach):
        reach -= 1


def _loosen(draft: Draft, size: float) -> None:
    """Move some bounds out to ±size."""
    integers = np.flatnonzero(draft.x_integer)
    for variable in draft.some(draft.nx + draft.ny)[:3]:
        if variable in integers[1:]:
            continue  # the oracle allows one integer variable with a long range
        if variable < draft.nx:
            bounds = draft.x_bounds[variable]
        else:
            scenarios = slice(None)
            if np.ptp(draft.y_bounds.clip(-1e3, 1e3), axis=0).any() and draft.chance(0.3):
                scenarios = draft.rng.randrange(draft.count)
            bounds = draft.y_bounds[scenarios, variable - draft.nx]
        for side in draft.rng.choice(((1,), (1,), (1,), (0,), (0, 1))):
            bounds[..., side] = size if side else -size


def _bounds_to_rows(draft: Draft, variable: int) -> None:
    """State a variable's range by rows, and leave it free or bounded by zero."""
    on_x, on_y = np.split(np.eye(draft.nx + draft.ny)[variable], [draft.nx])
    if variable < draft.nx:
        bounds = draft.x_bounds[variable]
        add = draft.add_leader_row
    else:
        bounds = draft.y_bounds[:, variable - draft.nx]
        add = draft.add_row
    for side, sign in enumerate((-1, 1)):
        limit = bounds[..., side].copy()
        if np.isfinite(limit).all():
            add(sign * on_x, sign * on_y, sign * limit)
            zero_is_looser = (sign * limit < 0).all()
            bounds[..., side] = 0 if zero_is_looser and draft.chance(0.5) else sign * np.inf


def _rescale(draft: Draft, base: int, reach: int) -> bool:
    """Change the units, unless some number would then not be written exactly."""

    def powers(size: int) -> np.ndarray:
        return draft.numbers(size, values=range(-reach, reach + 1)).astype(int)

    x = powers(draft.nx) * ~draft.x_integer
    y = powers(draft.ny)
    cost = powers(1)
    exponents = {
        "d_x": x,
        "d_y": y,
        "c": y + cost,
        "C": y[:, None] + x + cost,
        "Q": x[:, None] + y,
        "x_bounds": -x[:, None],
        "y_bounds": -y[:, None],
    }
    for suffix in ("", "_eq", "_leader", "_leader_eq"):
        rows = powers(getattr(draft, f"b{suffix}").shape[-1])
        exponents[f"b{suffix}"] = rows
        exponents[f"A{suffix}"] = rows[:, None] + x
        if suffix != "_leader_eq":
            exponents[f"B{suffix}"] = rows[:, None] + y
    exponents["d_price"] = np.append(exponents["b"], exponents["b_eq"]) - cost
    exponents["R"] = exponents["d_price"][:, None] + y
    arrays = {}
    for field, exponent in exponents.items():
        array = getattr(draft, field)
        pairs = zip(array.flat, np.broadcast_to(exponent, array.shape).flat, strict=True)
        decimals = [Decimal(str(number)) * Decimal(base) ** int(power) for number, power in pairs]
        if any(Decimal(str(float(number))) != number for number in decimals):
            return False
        arrays[field] = np.array(decimals, float).reshape(array.shape)
    vars(draft).update(arrays)
    return True
