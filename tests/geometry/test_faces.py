import itertools
import sys
from fractions import Fraction
from math import comb

import jax
import numpy as np
import oracles
import pytest
import reference
from scipy.optimize import linprog

import jaxbilevel as jb
from jaxbilevel._geometry import incidences

cdd = pytest.importorskip("cdd")


def numbered_rows(p):
    """The rows of D as the documentation numbers them; a missing bound has an infinite limit."""
    n, (low, high) = p.nx + p.ny, np.vstack([p.x_bounds, p.y_bounds]).T
    a = np.vstack([np.hstack([p.A, p.B]), np.pad(p.A_leader, ((0, 0), (0, p.ny)))])
    return np.vstack([a, -np.eye(n), np.eye(n)]), np.concatenate([p.b, p.b_leader, -low, high])


def brute_force_faces(p):
    """Every basic solution, and every intersection of their tight sets."""
    a, b = numbered_rows(p)
    equal, n, vertices = np.hstack([p.A_eq, p.B_eq]), p.nx + p.ny, {}
    rank = np.linalg.matrix_rank(equal) if len(equal) else 0
    for chosen in map(list, itertools.combinations(np.flatnonzero(np.isfinite(b)), n - rank)):
        system, rhs = np.vstack([a[chosen], equal]), np.concatenate([b[chosen], p.b_eq])
        z, _, full, _ = np.linalg.lstsq(system, rhs)
        if full == n and (a @ z <= b + 1e-9).all():
            vertices[frozenset(np.flatnonzero(a @ z >= b - 1e-9).tolist())] = z
    found = new = set(vertices)
    while new := {face & vertex for face in new for vertex in vertices} - found:
        found = found | new

    def dimension(face, columns=n):
        own = np.array([z[:columns] for rows, z in vertices.items() if face <= rows])
        return np.linalg.matrix_rank(own - own[0], tol=1e-8)

    nx = dimension(frozenset(), p.nx)
    return sorted((dimension(f), tuple(sorted(f))) for f in found if dimension(f) <= nx)


def projection_holds(p, face, x):
    a, b = numbered_rows(p)
    finite, rows = np.isfinite(b), list(face.rows)
    room = b - a[:, : p.nx] @ x
    equal = np.vstack([a[rows, p.nx :], p.B_eq]), np.append(room[rows], p.b_eq - p.A_eq @ x)
    free = (None, None)
    return linprog(np.zeros(p.ny), a[finite, p.nx :], room[finite], *equal, free).status == 0


@pytest.mark.parametrize("case", reference.cases("paper"))
def test_counts_are_the_published_ones(case):
    problem, _, answers = reference.instance(case)
    found = jb.faces(problem)
    assert (found.count, found.count_nx) == (answers["faces_up_to_nx"], answers["faces_nx"])


@pytest.mark.parametrize(
    ("items", "counts"), [(6, (574, 447)), (7, (1278, 1023)), (8, (2814, 2303)), (9, (6142, 5119))]
)
def test_counts_of_the_knapsacks(items, counts):
    found = jb.faces(jb.instances.knapsack(items))
    assert (found.count, found.count_nx) == counts


def test_faces_of_a_cube():
    found = jb.faces(jb.Problem(d_x=[1] * 3, d_y=[1] * 2, x_bounds=(0, 1), y_bounds=(0, 1e4)))
    counts = np.bincount([face.dimension for face in found])
    assert counts.tolist() == [comb(5, k) * 2 ** (5 - k) for k in range(4)]
    assert [found.row_names[row] for row in found[0].rows[2:4]] == [
        "lower bound of x3",
        "lower bound of y1",
    ]


@pytest.mark.parametrize("seed", range(18))
def test_degenerate_lattices_equal_brute_force(seed):
    problem, _ = oracles.degenerate(seed, nx=1 + seed % 2, ny=2, rows=4)
    assert list(jb.faces(problem)) == brute_force_faces(problem)


def test_repeated_rows_and_hidden_equalities_keep_their_numbers():
    problem = jb.Problem(
        d_x=[1],
        d_y=[1, 1],
        A=[[0], [0], [-1], [-3], [0], [0]],
        B=[[1, -1], [-1, 1], [1, 0], [3, 0], [0, 0], [0, 0]],
        b=[0, 0, 0, 0, 0, 5],
        A_leader=[[1]],
        b_leader=[2],
        y_bounds=[(0, None), (None, None)],
    )
    assert list(jb.faces(problem)) == brute_force_faces(problem)


@pytest.mark.parametrize("seed", range(3))
def test_labels_equal_one_program_per_face(seed):
    problem, _ = oracles.degenerate(seed, nx=2, ny=2, rows=3)
    found, chambers = jb.faces(problem), jb.chamber_complex(problem)
    corners = chambers.chambers[0].vertices
    for x in (corners[0], corners[:2].mean(0), corners.mean(0)):
        assert found.label(x) == tuple(f for f in found if projection_holds(problem, f, x))


@pytest.mark.parametrize(
    ("x", "vertices", "volume", "label"),
    [
        ([0, 0], [[0, 0]], 1, 6),
        ([1, 0], [[1, 0]], 1, 7),
        ([0.3, 0], [[0, 0], [1, 0]], 1, 4),
        ([0.5, 0.5], [[0, 1], [1, 0]], 2**0.5, 3),
        ([-0.2, 0.1], [[-1, 0], [0, 0], [0, 1]], 0.5, 2),
    ],
)
def test_chambers_of_every_dimension(x, vertices, volume, label):
    chamber = jb.faces(jb.instances.diamond()).chamber(x)
    assert sorted(chamber.vertices.tolist()) == vertices
    assert (chamber.dimension, len(chamber.label)) == (len(vertices) - 1, label)
    assert chamber.volume == pytest.approx(volume)
    for direction in np.random.default_rng(0).normal(size=(4, 2)):
        best = linprog(direction, chamber.A, chamber.b, bounds=(None, None))
        assert best.fun == pytest.approx((np.array(vertices) @ direction).min(), abs=1e-8)
    heights = {round(y, 9) for y in (chamber.maps @ [*x, 1]).ravel()}
    assert heights == {abs(x[0]), 1 - abs(x[1])}


@pytest.mark.parametrize("seed", range(8))
def test_labels_agree_with_the_walk_and_grow_towards_vertices(seed):
    problem, _ = oracles.degenerate(seed, nx=2 + seed % 2, ny=2, rows=4)
    found = jb.faces(problem)
    for walked in jb.chamber_complex(problem).chambers[:4]:
        own = found.chamber(walked.vertices.mean(0))
        assert (own.label, len(own.vertices)) == (walked.label, len(walked.vertices))
        assert own.volume == pytest.approx(walked.volume)
        np.testing.assert_allclose(own.maps, walked.maps, atol=1e-9)
        vertex = found.chamber(walked.vertices[0])
        assert vertex.dimension == 0
        assert set(vertex.label) > set(walked.label)


def test_an_infeasible_point_has_an_empty_label_and_no_chamber():
    diamond = jb.instances.diamond()
    found = jb.faces(diamond)
    assert found.label([0.5, 0.50001]) == found.label([7, 0]) == ()
    with pytest.raises(jb.InputError, match="outside the leader's feasible set"):
        found.chamber([0.6, 0.6])
    flat = jb.faces(diamond.replace(A_leader_eq=[[1, -1]], b_leader_eq=[0]))
    assert flat.label([0.2, 0.2])
    assert flat.label([0.2, 0.1]) == ()


@pytest.mark.parametrize(
    ("x_bounds", "y_bounds", "counts", "dimension"),
    [((1, 1), (0, 1), (2, 2), 0), ((0, 2), (1, 1), (3, 1), 1), ((1, 1), (1, 1), (1, 1), 0)],
)
def test_fixed_levels(x_bounds, y_bounds, counts, dimension):
    found = jb.faces(jb.Problem(d_x=[1], d_y=[1], x_bounds=x_bounds, y_bounds=y_bounds))
    assert (found.count, found.count_nx) == counts
    assert found.chamber([1]).dimension == dimension


def test_a_lost_vertex_is_noticed(monkeypatch):
    real = cdd.copy_incidence
    monkeypatch.setitem(sys.modules, "cdd.gmp", None)
    monkeypatch.setattr(cdd, "copy_incidence", lambda polyhedron: real(polyhedron)[1:])
    with pytest.raises(jb.NumericalError, match="disagree"):
        jb.faces(jb.instances.diamond())


@pytest.mark.parametrize("seed", range(6))
def test_exact_arithmetic_is_used_when_it_is_there(seed, monkeypatch):
    pytest.importorskip("cdd.gmp")
    monkeypatch.setattr(incidences, "_in_floats", lambda *_: pytest.fail("floats were used"))
    problem, _ = oracles.degenerate(seed, nx=2, ny=2, rows=4)
    problem = problem.replace(A=problem.A / 3, B=problem.B / 3, b=problem.b / 3)
    assert list(jb.faces(problem)) == brute_force_faces(problem)


def test_numbers_become_the_fractions_that_were_meant():
    found = [incidences._fraction(number) for number in (1 / 3, 0.1, -2.5e-9)]
    assert found == [Fraction(1, 3), Fraction(1, 10), Fraction(-1, 400_000_000)]


def test_the_limit_is_exact():
    knapsack = jb.instances.knapsack(6)
    assert jb.faces(knapsack, max_faces=574).count == 574
    with pytest.raises(jb.SizeLimitError, match=r"max_faces=573.*BranchAndBound"):
        jb.faces(knapsack, max_faces=573)


@pytest.mark.parametrize("problem", [jb.instances.knapsack(40), jb.instances.dense(30, 2, 3)])
def test_a_huge_lattice_is_refused_before_cddlib_starts(problem, monkeypatch):
    monkeypatch.setattr(cdd, "polyhedron_from_matrix", None)
    with pytest.raises(jb.SizeLimitError, match="max_faces"):
        jb.faces(problem)


def test_bad_input(monkeypatch):
    diamond = jb.instances.diamond()
    with pytest.raises(jb.UnboundedError, match="box"):
        jb.faces(jb.Problem(d_x=[1], d_y=[1], x_bounds=(0, 1), y_bounds=(0, None)))
    with pytest.raises(jb.UnboundedError, match="box"):
        jb.faces(jb.Problem(d_x=[1], d_y=[1], x_bounds=(0, 1)))
    with pytest.raises(jb.InputError, match="max_faces"):
        jb.faces(diamond, max_faces=0)
    with pytest.raises(jb.InputError, match="needs 2"):
        jb.faces(diamond).label([0])
    with pytest.raises(jb.InputError, match="fiber_map"):
        jax.jit(jb.faces(diamond).label)(np.zeros(2))
    monkeypatch.setitem(sys.modules, "cdd", None)
    with pytest.raises(jb.MissingExtraError, match=r"jaxbilevel\[cdd\]"):
        jb.faces(diamond)
