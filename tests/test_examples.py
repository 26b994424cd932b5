import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, *arguments):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](*arguments)


def test_the_network_learns_nearly_optimal_decisions():
    pytest.importorskip("optax")
    with jax.enable_x64(False):
        untrained, trained, best = run("train_network")
    assert untrained < 0.9 * best and 0.98 * best < trained <= best + 1e-5


def test_sensitivities_agree_with_differences():
    value, (b, demand), (by_row, by_demand) = run("sensitivity")
    steps = np.random.default_rng(0).normal(size=len(b) + len(demand)) * 1e-5
    in_b, in_demand = np.split(steps, [len(b)])
    change = value(b + in_b, demand + in_demand) - value(b - in_b, demand - in_demand)
    assert change / 2 == pytest.approx(by_row @ in_b + by_demand @ in_demand, rel=1e-5)


def test_larger_samples_promise_less_and_deliver_more():
    promised, delivered = np.transpose(run("batched_study"))
    assert promised[0] < promised[-1] and delivered[-1] < delivered[0]
    assert promised[0] < delivered[0]


def test_each_dispatch_plan_wins_on_its_own_measure(tmp_path):
    pytest.importorskip("matplotlib").use("agg")
    scores, check = run("dispatch_plans", tmp_path / "plans.png")
    assert min(scores, key=lambda name: scores[name][0]) == "expectation"
    assert min(scores, key=lambda name: scores[name][1]) == "CVaR"
    assert check.value == pytest.approx(scores["expectation"][0], rel=0.01)
    assert check.proved == check.replications and (tmp_path / "plans.png").stat().st_size
