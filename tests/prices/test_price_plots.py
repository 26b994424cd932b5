"""Pictures of a θ that jumps."""

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._objectives.decisions import objective_values
from jaxbilevel.plot._jumps import trace

Figure = pytest.importorskip("matplotlib.figure").Figure

TOLL = jb.Problem(
    **{"sense": "max", "d_x": [0], "d_y": [0, 0], "C": [[1], [0]], "Q": [[1, 0]]},
    **{"B_eq": [[1, 1]], "b_eq": [30], "x_bounds": (0, 10), "y_bounds": (0, None)},
)
DAYS = np.array([[2, 5], [2, 7], [2, 10]])
TOPS = [[3, 90], [5, 100], [8, 80]]
FEET = [[3, 60], [5, 50], [8, 0]]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.mark.parametrize(
    ("ties", "closed", "unattained"), [("optimistic", TOPS, FEET), ("pessimistic", FEET, TOPS)]
)
def test_the_tie_rule_says_which_end_is_closed(ax, ties, closed, unattained):
    jb.plot.slice_through(TOLL, DAYS, [1], ties=ties, resolution=8, ax=ax)
    assert line(ax, "value at a jump") == pytest.approx(np.array(closed), abs=1e-2)
    assert line(ax, "not attained") == pytest.approx(np.array(unattained), abs=1e-2)
    across, up = np.diff(line(ax, "θ"), axis=0).T
    assert not (abs(up) > 30 * across + 1e-6).any()  # nothing is steeper than θ itself
    assert line(ax, "decision").tolist() == [[1, 30]]


def test_a_wall_may_be_better_than_both_sides(ax):
    # At x = 1 one follower is about to leave and the other about to come.
    both = jb.Problem(
        sense="max", d_x=[0], d_y=[1, 2], C=[[1], [-1]], x_bounds=(0, 3), y_bounds=(0, 1)
    )
    jb.plot.objective(both, [-1, 1], ax=ax)
    assert line(ax, "value at a jump") == pytest.approx(np.array([[1, 3]]))
    assert line(ax, "not attained") == pytest.approx(np.array([[1, 1], [1, 2]]), abs=1e-4)


@pytest.mark.parametrize(("seed", "risk"), [(0, None), (1, jb.CVaR(0.5))])
def test_the_line_is_theta_although_it_skips_most_lps(ax, seed, risk):
    rng = np.random.default_rng(seed)
    problem = jb.Problem(
        **{"d_x": [1], "d_y": rng.normal(size=3), "x_bounds": (-1, 1), "y_bounds": (-1, 1)},
        **{"A": rng.normal(size=(2, 1)), "B": rng.normal(size=(2, 3)), "b": [0.5, 0.5]},
        **{"C": rng.normal(size=(3, 1)), "Q": rng.normal(size=(1, 3))},
    )
    costs = rng.normal(size=(4, 3)) / 2
    jb.plot.slice_through(
        problem, costs, [0], weights=[1, 0, 2, 3], risk=risk, resolution=20, ax=ax
    )
    t, drawn = line(ax, "θ")[~np.isnan(line(ax, "θ")[:, 1])].T
    exact = objective_values(problem, costs, t[:, None], weights=[1, 0, 2, 3], risk=risk)
    assert drawn == pytest.approx(exact, abs=1e-7)


def test_steep_slopes_and_curves_are_no_jumps():
    def theta(t):
        return np.where(t < 0.9, np.clip(500 * (t - 0.3), 0, 1) + t**2, np.nan)

    curve = trace(theta, np.linspace(0, 1, 10), 1.0)
    assert not len(curve.closed) and not len(curve.open)
    drawn = curve.line[~np.isnan(curve.line[:, 1])]
    fine = np.linspace(0, 0.899, 2000)
    assert np.interp(fine, *drawn.T) == pytest.approx(theta(fine), abs=0.01)
    assert drawn[-1, 0] == pytest.approx(0.9, abs=1e-4)


def test_jumps_that_the_grid_hides_are_found():
    curve = trace(lambda t: (10 * t + 0.5) % 1, np.linspace(0, 1, 11), 1.0)
    assert curve.closed[:, 0] == pytest.approx(np.arange(10) / 10 + 0.05)


def test_the_other_pictures_honour_the_terms_or_refuse(ax):
    jb.plot.outcomes(TOLL, DAYS, [4], ax=ax)
    assert line(ax, "mean: 80")[0, 0] == pytest.approx(80)
    jb.plot.belief(TOLL, DAYS, [4], ax=ax)
    assert line(ax, "mean response") == pytest.approx(np.array([[20, 10]]))
    two = jb.Problem(
        **{"sense": "max", "d_x": [0, 0], "d_y": [0, 0], "C": np.eye(2), "Q": np.eye(2)},
        **{"B_eq": [[1, 1]], "b_eq": [30], "x_bounds": (0, 9), "y_bounds": (0, None)},
    )
    jb.plot.slice_through(two, DAYS[0], [0, 0], [0, 1], resolution=2, ax=ax)
    assert np.ravel(ax.collections[-1].get_array()).tolist() == [0, 0, 0, 270]
    with pytest.raises(jb.InputError, match=r"C and Q.*slice"):
        jb.plot.chambers(two, DAYS)
