import io

import jax
import numpy as np
import pytest

import jaxbilevel as jb

Figure = pytest.importorskip("matplotlib.figure").Figure

KNAPSACK, DIAMOND = jb.instances.knapsack(weights=[1, 2]), jb.instances.diamond()
SIGNS = np.array([[-1.0], [1.0]])
CIRCLE = jb.Sphere(2).sample(jax.random.key(0), 40)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata()


def diamond_value(x1, x2):
    return 2 * x1 + x2 + 2 * (abs(x1) + 1 - abs(x2))


@pytest.mark.parametrize("costs", [CIRCLE, jb.Sphere(2)])
def test_the_curve_has_the_knapsacks_breakpoints(ax, costs):
    assert jb.plot.objective(KNAPSACK, costs, [1.5], ax=ax) is ax
    corners = line(ax, "breakpoints")
    assert corners[:, 0] == pytest.approx([0, 1, 2, 3])
    assert line(ax, "θ")[:, 1] == pytest.approx(np.interp(line(ax, "θ")[:, 0], *corners.T))
    assert line(ax, "decision")[0, 1] == pytest.approx(corners[1:3, 1].mean())


def test_the_curve_ends_where_a_coupling_row_binds(ax):
    jb.plot.objective(
        KNAPSACK.replace(A_leader=[[0]], B_leader=[[1, 1]], b_leader=[1.25]), CIRCLE, ax=ax
    )
    x, value = line(ax, "θ").T
    assert x[np.isfinite(value)].max() == pytest.approx(1.5)


def test_chambers_show_vertices_optimum_and_the_range_of_theta(ax):
    jb.plot.chambers(DIAMOND, SIGNS, jb.solve(DIAMOND, SIGNS), ax=ax)
    vertices = line(ax, "chamber vertices")
    assert sorted(vertices.round(9).tolist()) == [[-1, 0], [0, -1], [0, 0], [0, 1], [1, 0]]
    assert line(ax, "optimum").tolist() == [[0, -1]]
    colours, edges = ax.collections
    assert (colours.zmin, colours.zmax) == pytest.approx((-1, 6)) and len(edges.get_paths()) == 4


def test_chambers_of_a_flat_leader_are_segments(ax):
    jb.plot.chambers(DIAMOND.replace(A_leader_eq=[[1, 1]], b_leader_eq=[0.2]), SIGNS, ax=ax)
    dots = ax.collections[0]
    assert np.asarray(dots.get_array()) == pytest.approx(diamond_value(*dots.get_offsets().data.T))


def test_a_slice_holds_the_other_variables(ax):
    jb.plot.slice_through(DIAMOND, SIGNS, [0.5, 0], "x2", ax=ax)
    x2, value = line(ax, "θ").T
    assert value == pytest.approx(
        np.where(abs(x2) <= 0.5, diamond_value(0.5, x2), np.nan), nan_ok=True
    )


def test_a_plane_slice_puts_each_variable_on_its_axis(ax):
    problem = jb.Problem(d_x=[1, 9, 0], d_y=[0], x_bounds=[(0, 1), (0, 1), (5, 7)], y_bounds=(0, 1))
    jb.plot.slice_through(problem, SIGNS, [0, 1, 6], [2, 0], resolution=5, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("x3", "x1", (5, 7))
    lowest = next(path for path in ax.collections[0].get_paths() if len(path.vertices)).vertices
    assert ax.collections[0].zmin == pytest.approx(9) and lowest[:, 1].max() < 0.1


def test_the_belief_has_the_papers_probabilities(ax):
    jb.plot.belief(KNAPSACK, jb.Sphere(2), [1.5], ax=ax)
    shown = {tuple(np.round(text.xy, 9)): text.get_text() for text in ax.texts}
    assert shown == {(0, 0): "25 %", (1, 0): "25 %", (0, 0.75): "32.4 %", (1, 0.25): "17.6 %"}


def test_the_belief_of_an_unbounded_follower_weighs_its_scenarios(ax):
    problem = jb.Problem(d_x=[1], d_y=[1, 1], A=[[1]], B=[[-1, -1]], b=[0], y_bounds=(0, None))
    jb.plot.belief(problem, [[1, 2], [2, 1]], [4], weights=[3, 1], ax=ax)
    assert sorted(text.get_text() for text in ax.texts) == ["25 %", "75 %"]
    assert line(ax, "mean response")[0] == pytest.approx([3, 1])


def test_outcomes_mark_the_mean_and_the_tail(ax):
    jb.plot.outcomes(DIAMOND, SIGNS, [0, 0], weights=[1, 3], risk=jb.CVaR(0.5), ax=ax)
    assert (line(ax, "mean")[0, 0], line(ax, "CVaR")[0, 0]) == pytest.approx((1, 2))
    jb.plot.outcomes(DIAMOND, SIGNS, [0, -1], name="all alike", ax=ax)
    assert ax.patches[1].get_xy()[:, 1].max() == pytest.approx(1)


def test_progress_ends_at_the_answer(ax):
    solution = jb.solve(KNAPSACK, CIRCLE)
    jb.plot.progress(solution, ax=ax)
    assert (line(ax, "best value")[-1, 1], line(ax, "bound")[-1, 1]) == (
        solution.value,
        solution.bound,
    )


def test_names_start_no_formula(ax):
    problem = KNAPSACK.replace(name=r"$\nonsense{$", x_names=["$a_$\x1b"])
    jb.plot.objective(problem, CIRCLE, ax=ax)
    jb.plot.outcomes(problem, CIRCLE, [1], name=r"$\frac$", ax=ax.figure.add_subplot())
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xlabel() == r"$a_$\x1b"


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda ax: jb.plot.objective(DIAMOND, SIGNS, ax=ax), "nx = 1"),
        (lambda ax: jb.plot.chambers(KNAPSACK, CIRCLE, ax=ax), "nx = 2"),
        (lambda ax: jb.plot.outcomes(DIAMOND, SIGNS, [5, 5], ax=ax), "no feasible answer"),
        (lambda ax: jb.plot.outcomes(DIAMOND, jb.Sphere(1), [0, 0], ax=ax), "sample"),
        (lambda ax: jb.plot.slice_through(DIAMOND, SIGNS, [0, 0], [0, 0], ax=ax), "one or two"),
        (lambda ax: jb.plot.outcomes(DIAMOND, SIGNS, [0, 0], ax=ax.figure), "Axes"),
    ],
)
def test_what_cannot_be_drawn_is_named(ax, draw, cause):
    with pytest.raises(jb.InputError, match=cause):
        draw(ax)


def test_pictures_take_scenarios(ax):
    # The follower fills a demand from the leader's capacity, and then from one dear unit.
    problem = jb.Problem(
        d_x=[0.5], d_y=[0, 2], A=[[-1]], B=[[1, 0]], b=[0], B_eq=[[1, 1]], b_eq=[9], c=[0, 1]
    ).replace(y_bounds=[(0, None), (0, 1)])
    demands = jb.Scenarios(b_eq=[[1], [2]], weights=[1, 3])
    jb.plot.outcomes(problem, demands, [1.5], ax=ax)
    assert line(ax, "mean")[0, 0] == pytest.approx(1.5)
    x, value = line(jb.plot.slice_through(problem, demands, [1.5], ax=ax), "θ").T
    assert x[0] == pytest.approx(1) and value == pytest.approx(x / 2 + 1.5 * (2 - x).clip(0))
    assert line(jb.plot.belief(problem, demands[1:], [1.5], ax=ax), "mean r").tolist() == [
        [1.5, 0.5]
    ]
    with pytest.raises(jb.InputError, match="differ in b_eq"):
        jb.plot.belief(problem, demands, [1.5], ax=ax)
    with pytest.raises(jb.InputError, match="scenario 1 "):
        jb.plot.outcomes(problem, demands, [0.5], ax=ax)
