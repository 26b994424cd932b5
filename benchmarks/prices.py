"""The default `solve` on models with public data, and beside the usual reformulation of prices."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import jaxbilevel as jb
from benchmarks import harness, workloads
from benchmarks.harness import Row, Settings, SkippedError, Table
from benchmarks.price_kkt import solve_price_kkt

_SECONDS = 60
_GRACE_SECONDS = 120
_SAME_OPTIMUM = 2e-6  # two proofs may each use up the gap tolerance
_PEERS = {"HiGHS big-M": "highs", "SCIP SOS1": "scip"}


class Case(NamedTuple):
    """A problem and its scenarios. `best` is the best known value, if there is one."""

    name: str
    problem: jb.Problem
    scenarios: jb.Scenarios
    best: float | None = None


def prices(settings: Settings) -> Table:
    """Tolls, tariffs and offers, beside KKT with strong duality."""
    limit = settings.limit(_SECONDS)
    note = (
        f"The default `solve` gets {limit:g} s in a fresh process, compilation included. The peers "
        "solve the KKT conditions with strong duality for the revenue. They run side by side, one "
        f"core and {limit:g} s each, besides building their models. Big-M constants come from LPs, "
        "for as long again. A peer's x may lie just past a jump, so the value that we find there "
        "follows in brackets if it differs."
    )
    peers = dict(_PEERS)
    if not importlib.util.find_spec("pyscipopt"):
        del peers["SCIP SOS1"]
        note += " SCIP was skipped: pyscipopt is not installed."
    is_generated = settings.quick or settings.reference is None
    rows = []
    for case in _generated(settings) if is_generated else _published(settings, "prices"):
        row = _ours_afresh(case, limit)
        with ThreadPoolExecutor(min(len(peers), harness.cores())) as pool:
            runs = {
                name: pool.submit(_peer_afresh, case, solver, limit)
                for name, solver in peers.items()
            }
        rows.append(row | {name: run.result() for name, run in runs.items()})
    return Table("Prices", note, rows)


def real(settings: Settings) -> Table:
    """The default method on power grids with random demand and wind."""
    if settings.reference is None:
        raise SkippedError("it needs a reference folder")
    limit = settings.limit(_SECONDS)
    cases = _published(settings, "random data")[: settings.size(None, 1)]
    note = f"The default `solve` gets {limit:g} s in a fresh process, compilation included."
    return Table("Random data on power grids", note, [_ours_afresh(case, limit) for case in cases])


def _published(settings: Settings, group: str) -> list[Case]:
    folder = settings.reference / "instances" / "real"
    cases = []
    for name, answer in workloads.reference_answers(settings, "real").items():
        if answer["group"] == group and settings.only in name:
            problem = jb.load(folder / f"{name}.json")
            scenarios = jb.load_scenarios(folder / f"{name}.csv", problem)
            cases.append(Case(name, problem, scenarios, answer["value"]))
    return cases


def _generated(settings: Settings) -> list[Case]:
    tolls, tariff, offers = jb.instances.tolls, jb.instances.tariff, jb.instances.offers
    if settings.quick:
        problems = [tolls(1, 3, 1), tariff(1, 1), offers(1, 2)]
    else:
        problems = [tolls(2), tolls(4, 12), tariff(3), tariff(24), offers(4), offers(10, 20)]
    key = jax.random.key(0)
    count = settings.size(50, 3)
    return [
        Case(problem.name, problem, jb.instances.random_scenarios(problem, key, count))
        for problem in problems
        if settings.only in problem.name
    ]


def _ours_afresh(case: Case, limit: float) -> Row:
    sizes = {"nx": case.problem.nx, "ny": case.problem.ny, "Scenarios": len(case.scenarios)}
    try:
        row = harness.in_fresh_process(_ours, case, limit, timeout=limit + _GRACE_SECONDS)
    except TimeoutError as error:
        row = {"Status": str(error)}
    best = {} if case.best is None else {"Best known": f"{case.best:.7g}"}
    return {"Instance": case.name} | sizes | best | row


def _ours(case: Case, limit: float) -> Row:
    solve = jb.solve  # the import is no part of the time
    try:
        found, seconds = harness.timed(solve, case.problem, case.scenarios, time_limit=limit)
    except jb.BilevelError as error:
        return {"Status": type(error).__name__}
    if case.best is not None and np.isfinite(found.bound):
        weaker = min if case.problem.sense == "min" else max
        what = f"The bound on {case.name} and the best known value"
        harness.check_agreement(what, weaker(found.bound, case.best), found.bound, _SAME_OPTIMUM)
    row = {"Status": str(found.status), "Value": found.value, "Bound": f"{found.bound:.7g}"}
    return row | {"Gap": found.gap, "s": seconds}


def _peer_afresh(case: Case, solver: str, limit: float) -> str:
    try:
        timeout = 2 * limit + _GRACE_SECONDS
        return harness.in_fresh_process(_peer, case, solver, limit, timeout=timeout)
    except TimeoutError as error:
        return str(error)


def _peer(case: Case, solver: str, limit: float) -> str:
    _, problem, scenarios, _ = case
    peer = solve_price_kkt(problem, scenarios, solver=solver, time_limit=limit)
    if peer.infeasible:
        return "reported infeasible"
    if peer.x is None:
        return f"no point; bound {peer.bound:.7g}"
    x = np.where(problem.x_integer, peer.x.round(), peer.x).clip(*problem.x_bounds.T)
    found = jb.outcomes(problem, scenarios, x)
    value = float(problem.offset + problem.d_x @ x + found.weights @ found.leader_value)
    text = f"{peer.value:.7g}"
    if not harness.largest_error(value, peer.value) <= _SAME_OPTIMUM:
        text += f" ({value:.7g})"
    return (
        f"proved {text} in {peer.seconds:.3g} s"
        if peer.proved
        else f"{text}; bound {peer.bound:.7g}"
    )
