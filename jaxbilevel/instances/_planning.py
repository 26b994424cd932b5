"""A random family, and two models of investment."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.arrays import check_count
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_problem_size
from jaxbilevel._model.problem import Problem

# Ranges per unit of energy, by kind of plant.
_FUEL_COST = {"new": (32, 42), "coal": (30, 55), "gas": (45, 70), "import": (85, 100)}
_DAMAGE = {"new": (2, 6), "coal": (40, 55), "gas": (18, 26), "import": (30, 40)}


def dense(nx: int = 2, ny: int = 5, rows: int = 10, seed: int = 0) -> Problem:
    """Gaussian rows and objectives on the cube [−1, 1]. The origin is always strictly feasible."""
    generator = _generator(seed, nx, ny)
    check_count("rows", rows)
    check_problem_size(nx + ny, rows)
    matrix = generator.normal(size=(rows, nx + ny))
    return Problem(
        name=f"dense-{nx}-{ny}-{rows}-seed{seed}",
        d_x=0.1 * generator.normal(size=nx),
        d_y=generator.normal(size=ny),
        A=matrix[:, :nx],
        B=matrix[:, nx:],
        b=generator.uniform(0.5, 1, rows) * np.linalg.norm(matrix, axis=1),
        x_bounds=(-1, 1),
        y_bounds=(-1, 1),
    )


def network(nx: int = 2, ny: int = 12, seed: int = 0) -> Problem:
    """Capacity expansion of a freight network with `ny` arcs, of which `nx` are rail links.

    A shipper supplies towns from a port at the least cost; `c` holds the nominal arc costs. An
    authority adds rail capacity beforehand, and minimises its investment plus the harm done by
    the traffic, most of it on roads. The roads can carry all demand, so every x is feasible.
    """
    generator = _generator(seed, nx, ny, spare="road")
    n_towns = max(1, round(0.4 * (ny - nx)))
    places = np.vstack([[0, 50], generator.uniform([20, 0], [200, 100], (n_towns, 2))])
    places = places[np.argsort(np.linalg.norm(places - places[0], axis=1))]
    distance = np.linalg.norm(places[:, None] - places[None], axis=2)
    demand = generator.uniform(5, 25, n_towns).round(1)
    terminals = np.resize(generator.permutation(np.arange(n_towns // 3, n_towns) + 1), nx)
    arcs = [(0, int(town)) for town in terminals] + _roads(distance, ny - nx)
    tails, heads = np.array(arcs).T
    is_rail = np.arange(ny) < nx
    length = distance[tails, heads] * generator.uniform(1.05, 1.3, ny)
    harm = length * np.where(is_rail, 0.1, generator.uniform(0.4, 0.8, ny))
    capacity = demand.sum() * generator.uniform(0.1, 0.4, ny)
    capacity[: nx + n_towns] = np.ceil(demand.sum())  # rail, then the trunk roads
    towns = np.arange(1, n_towns + 1)[:, None]
    names = [
        f"{'rail' if k < nx else 'road'}{k + 1}_{f'town{tail}' if tail else 'port'}_town{head}"
        for k, (tail, head) in enumerate(arcs)
    ]
    return Problem(
        name=f"network-{nx}-{ny}-seed{seed}",
        d_x=(length[:nx] * generator.uniform(0.01, 0.03, nx)).round(2),
        d_y=harm.round(2),
        c=(length * np.where(is_rail, 0.65, 1.0)).round(2),
        A=-np.eye(nx),
        B=np.eye(nx, ny),
        b=(demand[terminals - 1] * generator.uniform(0.1, 0.3, nx)).round(1),
        B_eq=(heads == towns).astype(float) - (tails == towns),
        b_eq=demand,
        x_bounds=(0, np.ceil(demand.sum())),
        y_bounds=[(0, limit) for limit in capacity.round(1)],
        x_names=[f"expand_{name}" for name in names[:nx]],
        y_names=names,
    )


def dispatch(nx: int = 2, ny: int = 12, seed: int = 0) -> Problem:
    """Investment in `nx` clean plants, ahead of a market with `ny` outputs over a few seasons.

    In each season the market meets the demand at the least fuel cost, from the new plants, old
    coal and gas plants, and imports; `c` holds the nominal costs. The coal plants share a yearly
    fuel stock. A planner minimises its investment plus the damage from emissions, which the market
    does not price. Imports can meet all demand, so every x is feasible.
    """
    generator = _generator(seed, nx, ny, spare="import")
    n_seasons = int(np.clip(ny // (nx + 4), 1, 6))
    # If the seasons do not divide ny, the last plant is down for maintenance in the late ones.
    plant, season = np.divmod(np.arange(ny), n_seasons)
    n_old = int(plant.max()) - nx
    kinds = ["new"] * nx + ["import"] + [("coal", "gas")[k % 2] for k in range(n_old)]
    fuel = np.array([generator.uniform(*_FUEL_COST[kind]) for kind in kinds])
    damage = np.array([generator.uniform(*_DAMAGE[kind]) for kind in kinds])
    demand = generator.uniform(60, 100, n_seasons).round(1)
    peak = demand.max()
    shares = generator.uniform(0.5, 1.5, n_old)
    capacity = np.concatenate([np.full(nx + 1, peak), 0.95 * peak * shares / (shares.sum() or 1)])
    is_coal = np.array(kinds)[plant] == "coal"
    is_new = plant < nx
    # Each new plant is at its best in another season, so that a mix of them can pay.
    availability = 0.65 + 0.25 * np.cos(2 * np.pi * (season / n_seasons - plant / nx))
    availability = (availability * generator.uniform(0.9, 1.1, ny)).round(2)
    A = -(availability[:, None] * (plant[:, None] == np.arange(nx)))[is_new]
    B = np.eye(nx * n_seasons, ny)
    b = np.zeros(nx * n_seasons)
    if is_coal.any() and n_seasons > 1:
        A = np.vstack([A, np.zeros(nx)])
        B = np.vstack([B, is_coal])
        b = np.append(b, round(0.85 * capacity[plant][is_coal].sum(), 1))
    names = [kind if kind == "import" else f"{kind}{k + 1}" for k, kind in enumerate(kinds)]
    return Problem(
        name=f"dispatch-{nx}-{ny}-seed{seed}",
        d_x=(-A.sum(axis=0) * generator.uniform(12, 15, nx)).round(2),
        d_y=damage[plant].round(2),
        c=(fuel[plant] * generator.uniform(0.95, 1.05, ny)).round(2),
        A=A,
        B=B,
        b=b,
        B_eq=season == np.arange(n_seasons)[:, None],
        b_eq=demand,
        x_bounds=(0, np.ceil(2 * peak)),
        y_bounds=[(0, limit) for limit in capacity[plant].round(1)],
        x_names=[f"build_{name}" for name in names[:nx]],
        y_names=[f"{names[k]}_season{t + 1}" for k, t in zip(plant, season, strict=True)],
    )


def _generator(seed: int, nx: int, ny: int, spare: str = "") -> np.random.Generator:
    check_count("seed", seed, 0)
    check_count("nx", nx)
    check_count("ny", ny)
    if spare and ny <= nx:
        raise InputError(f"ny must exceed nx = {nx}, to leave room for one {spare}, not be {ny}.")
    check_problem_size(nx + ny, 1)
    return np.random.default_rng(seed)


def _roads(distance: Float[np.ndarray, "nodes nodes"], count: int) -> list[tuple[int, int]]:
    """First a trunk road into each town from a place nearer the port, then the shortest others."""
    nodes = len(distance)
    trunk = [(int(distance[town, :town].argmin()), town) for town in range(1, nodes)]
    by_length = (divmod(int(k), nodes) for k in np.argsort(distance, axis=None, kind="stable"))
    taken = set(trunk)
    others = [arc for arc in by_length if arc[1] not in (0, arc[0]) and arc not in taken]
    roads = trunk + others
    return [roads[k % len(roads)] for k in range(count)]  # a tiny network has parallel roads
