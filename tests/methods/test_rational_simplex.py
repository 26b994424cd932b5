from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxbilevel._lp import rational
from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.complementarity.arithmetic import EXACT, as_written


def scipy_value(rows, cost, lower, upper):
    """The optimum, or ±inf. Feasibility is asked apart, since HiGHS may not tell the two."""
    m = len(rows)
    system = {"A_eq": np.hstack([rows, -np.eye(m)]), "b_eq": np.zeros(m)}
    system["bounds"] = np.column_stack([lower, upper])
    if linprog(np.zeros(len(lower)), **system).status:
        return np.inf
    result = linprog(np.pad(cost, (0, m)), **system)
    return -np.inf if result.status else result.fun


@pytest.mark.parametrize("stalled_pivots", [-1, rational._STALLED_PIVOTS])
def test_warm_solves_agree_with_scipy_and_carry_an_exact_proof(monkeypatch, stalled_pivots):
    monkeypatch.setattr(rational, "_STALLED_PIVOTS", stalled_pivots)
    rng = np.random.default_rng(stalled_pivots + 1)
    verdicts = set()
    for _ in range(20):
        m, n = rng.integers(1, 6, 2)
        rows = rng.integers(-2, 3, (m, n)) / rng.choice([1, 3, 10], (m, 1))
        program = rational.RationalProgram(EXACT.read(rows))
        for _ in range(8):
            cost = rng.integers(-2, 3, n) / 7
            lower = rng.choice([-np.inf, -np.inf, -1, 0, 0.5], n + m)
            upper = np.maximum(lower, rng.choice([np.inf, np.inf, 0, 1.5], n + m))
            expected = scipy_value(rows, cost, lower, upper)
            cost, lower, upper = map(EXACT.read, (cost, lower, upper))
            verdict, values, multipliers = program.minimise(cost, lower, upper)
            verdicts.add(verdict)
            if np.isinf(expected):
                assert verdict is (Verdict.INFEASIBLE if expected > 0 else Verdict.UNBOUNDED)
                continue
            assert float(cost @ values[:n]) == pytest.approx(expected, abs=1e-9)
            assert (EXACT.read(rows) @ values[:n] == values[n:]).all()
            assert ((lower <= values) & (values <= upper)).all()
            assert (values == lower)[multipliers > 0].all()
            assert (values == upper)[multipliers < 0].all()
    assert len(verdicts) == 3


def test_beales_example_does_not_cycle():
    rows = EXACT.read([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]])
    cost = EXACT.read([-0.75, 20, -0.5, 6])
    lower = EXACT.read([0] * 4 + [-np.inf] * 3)
    upper = EXACT.read([np.inf] * 4 + [0, 0, 1])
    vertex = rational.RationalProgram(rows).minimise(cost, lower, upper)
    assert cost @ vertex.values[:4] == Fraction(-5, 4)


@pytest.mark.parametrize(
    ("number", "meant"),
    [
        (3 * 0.1, Fraction(3, 10)),
        (1e-3 / 3, Fraction(1, 3000)),
        (1e6 + 1 / 3, Fraction(3_000_001, 3)),
        (-7 * 1e-9, Fraction(-7, 10**9)),
        (1e23, 10**23),
        (1000000.0000001, Fraction(10**13 + 1, 10**7)),
        (np.pi, Fraction("3.141592653589793")),
    ],
)
def test_a_float_is_read_as_it_was_meant(number, meant):
    assert as_written(number) == meant
