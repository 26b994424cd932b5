import sys

import numpy as np
import oracles
import pytest
import reference
from scipy.spatial import ConvexHull

import jaxbilevel as jb
from jaxbilevel._geometry.corners import clusters


def counts(problem, **limits):
    found = jb.chamber_complex(problem, **limits)
    return len(found.chambers), len(found.vertices)


@pytest.mark.parametrize("case", reference.cases("paper"))
def test_counts_equal_the_reference(case):
    problem, _, answers = reference.instance(case)
    assert counts(problem) == (answers["chambers"], answers["chamber_vertices"])


def test_the_diamond_needs_no_cddlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "cdd", None)
    found = jb.chamber_complex(jb.instances.diamond())
    assert found.vertices.tolist() == [[-1, 0], [0, -1], [0, 0], [0, 1], [1, 0]]
    assert [chamber.volume for chamber in found.chambers] == pytest.approx([0.5] * 4)
    for chamber in found.chambers:
        signs = np.sign(chamber.vertices.mean(0))
        beside = [np.sign(found.chambers[i].vertices.mean(0)) for i in chamber.neighbours]
        assert [other @ signs for other in beside] == [0, 0]
        np.testing.assert_allclose(
            chamber.maps[:, 0], [[signs[0], 0, 0], [0, -signs[1], 1]], atol=1e-12
        )


@pytest.mark.parametrize("n", range(1, 8))
def test_truncated_pyramid(n):
    found = jb.chamber_complex(jb.instances.truncated_pyramid(n))
    assert (len(found.chambers), len(found.vertices)) == (2 * n + 1, 2 ** (n + 1))
    volumes = sorted([1] + [(2**n - 1) / (2 * n)] * (2 * n))
    assert sorted(chamber.volume for chamber in found.chambers) == pytest.approx(volumes)


@pytest.mark.parametrize("n", [1, 4, 9])
def test_a_knapsack_has_a_vertex_for_every_subset(n):
    found = jb.chamber_complex(jb.instances.knapsack(weights=2.0 ** np.arange(1, n + 1)))
    np.testing.assert_allclose(found.vertices[:, 0], 2 * np.arange(2**n), atol=1e-9)
    assert len(found.chambers) == 2**n - 1


@pytest.mark.parametrize("seed", range(24))
def test_chambers_tile_the_leaders_set(seed):
    nx, rng = 2 + seed % 2, np.random.default_rng(seed)
    problem = jb.instances.dense(nx, 2, 4, seed)
    if seed < 20:
        problem, _ = oracles.degenerate(seed, nx=nx, ny=5 - nx, rows=4)
    found = jb.chamber_complex(problem)
    chambers = found.chambers
    assert len({chamber.label for chamber in chambers}) == len(chambers)
    for direction in rng.normal(size=(4, nx)):
        farthest = oracles.extreme_point(problem, np.pad(direction, (0, problem.ny)))
        assert (found.vertices @ direction).min() == pytest.approx(farthest @ direction, abs=1e-8)
    if chambers[0].dimension == nx:
        assert sum(c.volume for c in chambers) == pytest.approx(ConvexHull(found.vertices).volume)
    points = rng.dirichlet(np.full(len(found.vertices), 0.1), 20) @ found.vertices
    assert (sum((points @ c.A.T <= c.b + 1e-9).all(1) for c in chambers) >= 1).all()
    middles = np.array([chamber.vertices.mean(0) for chamber in chambers])
    assert (sum((middles @ c.A.T <= c.b + 1e-9).all(1) for c in chambers) == 1).all()


@pytest.mark.parametrize("seed", range(6))
def test_maps_give_the_followers_answers(seed):
    problem, _ = oracles.degenerate(seed)
    rng = np.random.default_rng(seed)
    for chamber in jb.chamber_complex(problem).chambers[:5]:
        assert len(chamber.maps) == len(chamber.label)
        for x in (chamber.vertices[0], chamber.vertices.mean(0)):
            cost, answers = rng.normal(size=problem.ny), chamber.maps @ np.append(x, 1)
            _, y = oracles.follower(problem, x, cost)
            np.testing.assert_allclose(answers[(answers @ cost).argmin()], y, atol=1e-7)


@pytest.mark.parametrize(("nx", "seed"), [(1, 1), (2, 1), (2, 4), (3, 5)])
def test_neighbours_share_a_wall(nx, seed):
    chambers = jb.chamber_complex(oracles.degenerate(seed, nx=nx, ny=2, rows=4)[0]).chambers

    def shared_dimension(one, other):
        common = one.vertices[(one.vertices @ other.A.T <= other.b + 1e-9).all(1)]
        return np.linalg.matrix_rank(common - common[0], tol=1e-8) if len(common) else -1

    assert len(chambers) > 2
    for one in chambers:
        beside = [i for i, other in enumerate(chambers) if shared_dimension(one, other) == nx - 1]
        assert list(one.neighbours) == beside


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    p, _ = oracles.degenerate(3 * seed + 1)
    x_unit, y_unit, row_unit = np.array([1e-4, 3e5]), np.array([7e3, 1e-3, 1]), 10.0 ** np.r_[-2:3]
    scaled = p.replace(
        A=row_unit[:, None] * p.A / x_unit,
        B=row_unit[:, None] * p.B / y_unit,
        b=row_unit * p.b,
        x_bounds=p.x_bounds * x_unit[:, None],
        y_bounds=p.y_bounds * y_unit[:, None],
    )
    one, other = jb.chamber_complex(p), jb.chamber_complex(scaled)
    np.testing.assert_allclose(other.vertices / x_unit, one.vertices, atol=1e-9)
    volumes = {chamber.label: 30 * chamber.volume for chamber in one.chambers}
    assert {chamber.label: chamber.volume for chamber in other.chambers} == pytest.approx(volumes)


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-7])
def test_thin_chambers_are_found(width):
    # The roof has two creases, `width` apart, and the floor one across them.
    problem = jb.Problem(
        d_x=[0, 0],
        d_y=[1],
        A=[[-1, -0.3], [0, 0], [1, 0.3], [0, 1], [0, -1]],
        B=[[1], [1], [1], [-1], [-1]],
        b=[9, 9, 9 + width, 0, 0],
        x_bounds=(-1, 1),
    )
    assert counts(problem) == (6, 12)


def test_a_flat_leader_has_flat_chambers():
    problem = jb.instances.diamond().replace(A_leader_eq=[[1, -1]], b_leader_eq=[0.5])
    found = jb.chamber_complex(problem)
    expected = [[-0.25, -0.75], [0, -0.5], [0.5, 0], [0.75, 0.25]]
    np.testing.assert_allclose(sorted(found.vertices.tolist()), expected, atol=1e-12)
    assert sum(chamber.volume for chamber in found.chambers) == pytest.approx(2**0.5)
    for chamber in found.chambers:
        middle = chamber.vertices.mean(0)
        assert (chamber.A @ middle <= chamber.b + 1e-12).all()
        assert (chamber.A @ (middle + np.array([0.01, 0])) > chamber.b + 1e-3).any()


def test_fixed_levels():
    point = jb.chamber_complex(jb.instances.diamond().replace(x_bounds=(0.25, 0.25)))
    assert point.vertices.tolist() == [[0.25, 0.25]]
    assert (point.chambers[0].maps @ [0.25, 0.25, 1]).ravel() == pytest.approx([0.25, 0.75])
    (box,) = jb.chamber_complex(jb.instances.diamond().replace(y_bounds=(0.5, 0.5))).chambers
    assert (box.volume, len(box.label)) == (pytest.approx(1), 1)
    np.testing.assert_allclose(box.maps, [[[0, 0, 0.5]]], atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "count"), [(jb.instances.cut_diamond(3), 49), (jb.instances.knapsack(6), 13)]
)
def test_the_limit_is_exact(problem, count):
    assert counts(problem, max_chambers=count)[0] == count
    with pytest.raises(jb.SizeLimitError, match=rf"max_chambers={count - 1}.*BranchAndBound"):
        counts(problem, max_chambers=count - 1)


def test_hopeless_jobs_are_refused_early():
    with pytest.raises(jb.SizeLimitError, match="sample suggests"):
        counts(jb.instances.dense(3, 5, 10))
    with pytest.raises(jb.SizeLimitError, match="max_pieces=100"):
        counts(jb.instances.knapsack(30), max_pieces=100)
    with pytest.raises(jb.SizeLimitError, match=r"dimension 30.*LocalSearch"):
        counts(jb.instances.truncated_pyramid(30))


def test_bad_input():
    with pytest.raises(jb.UnboundedError, match="box"):
        counts(jb.Problem(d_x=[1], d_y=[1], x_bounds=(0, 1), y_bounds=(0, None)))
    with pytest.raises(jb.InputError, match="max_chambers"):
        counts(jb.instances.diamond(), max_chambers=2.5)
    with pytest.raises(jb.InputError, match="must be a Problem"):
        counts("diamond.json")


def test_clusters_join_close_points_and_follow_no_chain():
    points = np.array([[0, 0], [0.8, 9], [1.6, 0], [0.1, 0.1]])
    first, group = clusters(points, 1.0)
    assert (first.tolist(), group.tolist()) == ([0, 2, 1], [0, 2, 1, 0])
