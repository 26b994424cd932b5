"""Three leaders that set prices, and scenarios for them."""

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxbilevel._model.arrays import check_count, check_key, check_range
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_problem_size, check_sample_size
from jaxbilevel._model.problem import Problem, on_host
from jaxbilevel._model.scenarios import Scenarios

_HOURS = 24
_LOADS = {"night": 0.45, "day": 0.7, "peak": 0.9}
"""The demand in each period of a market, as a share of all plants' capacity."""
_PRICE_CAP = 100.0


def tolls(nx: int = 2, n_towns: int = 6, n_groups: int = 3, seed: int = 0) -> Problem:
    """An operator sets the tolls of `nx` motorways, and maximises its revenue.

    Each group of drivers makes `b_eq` trips between two towns, on the route that costs least in
    tolls and in time, which `c` values. Free roads join all towns, so every motorway has a rival
    and the revenue is bounded. A toll may be up to twice the worth of the time that it saves.
    """
    _check_counts(seed, nx=nx, n_groups=n_groups)
    check_count("n_towns", n_towns, 2)
    check_problem_size(nx + n_groups * (nx + 4 * n_towns), n_groups * n_towns)
    generator = np.random.default_rng(seed)
    # The towns lie along a valley from west to east, and the trips lead east.
    places = np.outer(np.arange(n_towns), [10.0, 0.0]) + generator.uniform(
        [-3, -8], [3, 8], (n_towns, 2)
    )
    distance = np.linalg.norm(places[:, None] - places[None], axis=2)
    third = max(1, n_towns // 3)
    origins = generator.integers(0, third, n_groups)
    destinations = generator.integers(n_towns - third, n_towns, n_groups)
    motorways = _motorways(generator, nx, origins, destinations)
    roads = [(town, town + step) for step in (1, 2) for town in range(n_towns - step)]
    roads += [(town + 1, town) for town in range(n_towns - 1)]
    tails, heads = np.array(motorways + roads).T
    n_roads = len(tails)
    is_tolled = np.arange(n_roads) < nx
    minutes = distance[tails, heads] * np.where(is_tolled, 0.5, generator.uniform(1, 1.4, n_roads))
    value_of_time = generator.uniform(0.15, 0.45, n_groups)
    trips = generator.integers(20, 100, n_groups)

    towns = np.arange(n_towns)[:, None]
    incidence = (heads == towns).astype(float) - (tails == towns)
    # A group's origin has no row, since its balance follows from the others.
    rows = [(g, town) for g in range(n_groups) for town in range(n_towns) if town != origins[g]]
    group, town = np.array(rows).T
    C = np.tile(np.eye(n_roads, nx), (n_groups, 1))
    names = [
        f"{f'motorway{k + 1}' if k < nx else 'road'}_{tail + 1}_{head + 1}"
        for k, (tail, head) in enumerate(motorways + roads)
    ]
    return Problem(
        name=f"tolls-{nx}-{n_towns}-{n_groups}-seed{seed}",
        sense="max",
        d_x=np.zeros(nx),
        d_y=np.zeros(len(C)),
        c=np.outer(value_of_time, minutes).ravel().round(2),
        C=C,
        Q=C.T,
        B_eq=np.kron(np.eye(n_groups), incidence)[group * n_towns + town] + 0.0,
        b_eq=np.where(town == destinations[group], trips[group], 0),
        x_bounds=[
            (0, np.ceil(2 * value_of_time.max() * saved))
            for saved in _minutes_saved(minutes, motorways, n_towns)
        ],
        y_bounds=(0, None),
        x_names=[f"toll{k + 1}" for k in range(nx)],
        y_names=[f"group{g + 1}_{name}" for g in range(n_groups) for name in names],
        b_eq_names=[f"group{g + 1}_town{town + 1}" for g, town in rows],
    )


def tariff(nx: int = 2, n_groups: int = 2, seed: int = 0) -> Problem:
    """A retailer sets a price for each of `nx` periods of the day, and maximises its margin.

    Each group of customers needs `b_eq` of energy, and takes it in the hours where the price and
    its inconvenience `c` are least, up to a limit per hour. It may also buy from a rival at a
    flat price. The retailer pays the wholesale price of the hour, which is `−d_y`.
    """
    _check_counts(seed, nx=nx, n_groups=n_groups)
    if nx > _HOURS:
        raise InputError(f"nx counts the periods of a day, so it is at most {_HOURS}, not {nx}.")
    check_problem_size(nx + n_groups * (_HOURS + 1), n_groups)
    generator = np.random.default_rng(seed)
    hours = np.arange(_HOURS)
    period = hours * nx // _HOURS
    wholesale = 45 + 20 * _wave(18) + generator.uniform(-2, 2, _HOURS)
    favourite = generator.uniform(13, 21, n_groups)
    inconvenience = generator.uniform(10, 20, (n_groups, 1)) * (1.2 - _wave(favourite[:, None]))
    rival = generator.uniform(95, 115, (n_groups, 1))
    need = generator.uniform(8, 16, n_groups).round(1)
    most = (need / generator.uniform(3, 5, n_groups)).round(1)
    of_one_group = np.vstack([period[:, None] == np.arange(nx), np.zeros(nx)])
    C = np.tile(of_one_group, (n_groups, 1))
    sources = [*(f"hour{hour}" for hour in hours), "rival"]
    return Problem(
        name=f"tariff-{nx}-{n_groups}-seed{seed}",
        sense="max",
        d_x=np.zeros(nx),
        d_y=np.tile(np.append(-wholesale.round(2), 0), n_groups),
        c=np.hstack([inconvenience, rival]).ravel().round(2),
        C=C,
        Q=C.T,
        B_eq=np.kron(np.eye(n_groups), np.ones(len(sources))),
        b_eq=need,
        x_bounds=(0, 150),
        y_bounds=[(0, None if s == "rival" else limit) for limit in most for s in sources],
        x_names=[f"price_from_hour{hours[period == k][0]}" for k in range(nx)],
        y_names=[f"group{g + 1}_{source}" for g in range(n_groups) for source in sources],
        b_eq_names=[f"need_group{g + 1}" for g in range(n_groups)],
    )


def offers(nx: int = 2, n_rivals: int = 5, seed: int = 0) -> Problem:
    """A producer offers each of its `nx` plants at one price, and maximises its profit.

    At night, by day and at the peak, a market meets the demand `b_eq` from the cheapest offers;
    `c` holds those of the rivals. All output is paid at the market price, and the producer's own
    fuel cost is `−d_y`. Imports are dear but have no limit, which bounds that price.
    """
    _check_counts(seed, nx=nx, n_rivals=n_rivals)
    n_plants = nx + n_rivals + 1
    check_problem_size(nx + len(_LOADS) * n_plants, max(nx, len(_LOADS)))
    generator = np.random.default_rng(seed)
    fuel = np.sort(generator.uniform(15, 40, nx)).round(2)
    rival_offers = np.linspace(20, 85, n_rivals) + generator.uniform(-4, 4, n_rivals)
    capacity = generator.uniform(40, 80, nx + n_rivals).round()
    is_own = np.arange(n_plants) < nx
    periods = np.eye(len(_LOADS))
    plants = [*(f"own{k + 1}" for k in range(nx)), *(f"rival{k + 1}" for k in range(n_rivals))]
    return Problem(
        name=f"offers-{nx}-{n_rivals}-seed{seed}",
        sense="max",
        d_x=np.zeros(nx),
        d_y=np.tile(np.append(-fuel, np.zeros(n_rivals + 1)), len(_LOADS)),
        c=np.tile([*np.zeros(nx), *rival_offers.round(2), 1.2 * _PRICE_CAP], len(_LOADS)),
        C=np.tile(np.eye(n_plants, nx), (len(_LOADS), 1)),
        R=np.kron(periods, is_own),
        B_eq=np.kron(periods, np.ones(n_plants)),
        b_eq=(capacity.sum() * np.array(list(_LOADS.values()))).round(1),
        x_bounds=(0, _PRICE_CAP),
        y_bounds=[(0, limit) for limit in (*capacity, None)] * len(_LOADS),
        x_names=[f"offer{k + 1}" for k in range(nx)],
        y_names=[f"{plant}_{period}" for period in _LOADS for plant in (*plants, "import")],
        b_eq_names=[f"demand_{period}" for period in _LOADS],
    )


def random_scenarios(
    problem: Problem, key: PRNGKeyArray, n: int, *, spread: float = 0.2
) -> Scenarios:
    """`n` scenarios for `tolls`, `tariff` or `offers`, in which every x stays feasible.

    Each entry of `c`, `d_y` and `b_eq` gets a factor of its own, uniform within 1 ± `spread`.
    `functools.partial(random_scenarios, problem)` is a source of fresh scenarios for `validate`.
    """
    problem = on_host(problem)
    check_key(key, "random_scenarios")
    check_count("n", n)
    check_range("spread", spread, 0, 1)
    check_sample_size(n, problem.ny)
    if problem.c is None:
        raise InputError("random_scenarios scatters the cost c, and the problem has none. Add it.")
    # NumPy draws float64 whatever JAX's precision is, and compiles nothing.
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    nominal = {"c": problem.c, "d_y": problem.d_y, "b_eq": problem.b_eq}
    return Scenarios(
        **{
            field: array * generator.uniform(1 - spread, 1 + spread, (n, len(array)))
            for field, array in nominal.items()
            if field == "c" or array.any()
        }
    )


def _check_counts(seed: int, **counts: int) -> None:
    check_count("seed", seed, 0)
    for name, count in counts.items():
        check_count(name, count)


def _motorways(
    generator: np.random.Generator,
    nx: int,
    origins: Int[np.ndarray, " groups"],
    destinations: Int[np.ndarray, " groups"],
) -> list[tuple[int, int]]:
    """Each bypasses about half of some group's trip. They start in turn early and late."""
    motorways = []
    for k in range(nx):
        first = int(origins[k % len(origins)])
        last = int(destinations[k % len(origins)])
        length = int(generator.integers(max(1, (last - first) // 2), (last - first + 1) // 2 + 1))
        motorways.append((last - length, last) if k % 2 else (first, first + length))
    return motorways


def _minutes_saved(
    minutes: Float[np.ndarray, " roads"], motorways: list[tuple[int, int]], n_towns: int
) -> list[float]:
    """What each motorway saves beside the road through every town, which is listed next."""
    from_town = minutes[len(motorways) :][: n_towns - 1]
    return [from_town[tail:head].sum() - minutes[k] for k, (tail, head) in enumerate(motorways)]


def _wave(peak: float | Float[np.ndarray, "groups 1"]) -> Float[np.ndarray, "*groups hours"]:
    """A daily cycle between −1 and 1."""
    return np.cos(2 * np.pi * (np.arange(_HOURS) - peak) / _HOURS)
