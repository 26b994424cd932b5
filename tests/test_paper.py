"""The paper's claims, and the corrections that docs/paper.md lists."""

import jax
import numpy as np
import oracles
import pytest
import reference

import jaxbilevel as jb

BOTH_WAYS = [[1.0], [-1.0]]
TWO_ITEMS = jb.instances.knapsack(weights=[1, 2])


def test_the_first_examples_optimum_has_the_other_sign():
    diamond = jb.instances.diamond()
    solution = jb.solve(diamond, BOTH_WAYS, jb.Enumeration())
    assert (solution.x.tolist(), solution.value) == ([0, -1], pytest.approx(-1))
    assert oracles.theta(diamond, [0, 1], np.array(BOTH_WAYS)) == pytest.approx(1)


def test_the_diamonds_heights_are_swapped():
    pytest.importorskip("cdd")
    p = jb.instances.diamond()
    rows = [list(face.rows) for face in jb.faces(p) if face.dimension == 0]
    vertices = [np.linalg.solve(np.hstack([p.A, p.B])[own], p.b[own]).tolist() for own in rows]
    assert sorted(vertices) == [[-1, 0, 1], [0, -1, 0], [0, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize(("n", "vertices"), [(1, 12), (2, 32), (3, 60)])
def test_the_cut_diamonds_square_counts_its_chambers(n, vertices):
    pytest.importorskip("cdd")
    problem = jb.instances.cut_diamond(n, 0.2)
    found, faces = jb.chamber_complex(problem), jb.faces(problem)
    assert (len(found.chambers), len(found.vertices)) == ((2 * n + 1) ** 2, vertices)
    assert sum(faces.label(x)[0].dimension > 0 for x in found.vertices) == 4 * n**2


def test_deep_cuts_leave_nothing():
    with pytest.raises(jb.InfeasibleError):
        jb.chamber_complex(jb.instances.cut_diamond(2, 0.9))


def test_a_knapsacks_limits_are_chamber_vertices_too():
    found = jb.chamber_complex(TWO_ITEMS.replace(x_bounds=(0.5, 2.5)))
    assert found.vertices[:, 0] == pytest.approx([0.5, 1, 2, 2.5])


def printed_centroid(x, alpha):
    share, rest = alpha / (2 * np.pi), 0.25 - alpha / (2 * np.pi)
    if x <= 1:
        return np.array([(0.25 + rest) * x, (0.25 + share) * x / 2])
    right = np.array([0.25 + rest, rest * (x - 1) / 2])
    if x <= 2:
        return right + np.array([0, (0.25 + share) * x / 2])
    return right + np.array([share * (x - 2), 0.25 + share])


def test_the_centroid_formula_needs_the_other_angle():
    theta = jb.objective(TWO_ITEMS, jb.Sphere(2))
    for x in (0.5, 1.0, 1.5, 2.0, 2.5):
        centroid = np.asarray(theta.centroid([x]))
        assert abs(centroid - printed_centroid(x, np.arccos(2 / 5**0.5))).max() < 1e-12
        assert abs(centroid - printed_centroid(x, np.arccos(1 / 5**0.5))).max() > 0.04


def test_the_sample_optimum_tends_to_the_true_one():
    problem = jb.instances.knapsack(weights=[1, 2], price=0.35)
    true, rng = jb.solve(problem, jb.Sphere(2)), np.random.default_rng(0)
    errors = []
    for n in (10, 3000):
        found = [jb.solve(problem, c, jb.Enumeration()) for c in rng.normal(size=(4, n, 2))]
        errors.append(np.mean([abs(solution.value - true.value) for solution in found]))
    assert errors[1] < min(0.02, errors[0] / 4)
    assert all(solution.x == pytest.approx(true.x) for solution in found)


@reference.needs_reference
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        *(("BardFalk1982Ex2", 0.45), ("CandlerTownsley1982", 0.37), ("GlackinEtal2009", 0.48)),
        *(("TuyEtal1993", 0.54), ("TuyEtal1994", 0.46), ("linderoth", 0.74)),
    ],
)
def test_the_error_column_is_the_infeasible_share(name, printed):
    problem, costs, _ = reference.instance(f"paper/{name}")
    found = jb.chamber_complex(problem)
    outside = 1 - sum(c.volume for c in found.chambers) / np.ptp(found.vertices, axis=0).prod()
    assert abs(printed - outside) < 0.1  # two standard errors of 100 points
    method = jb.MonteCarlo(n_train=100, n_test=100)
    assert jb.solve(problem, costs, method, key=jax.random.key(0)).volume_error < 0.1


def test_the_confidence_bound_is_empty_at_the_papers_sample_size():
    method = jb.MonteCarlo(n_train=100, n_test=100, confidence=0.95)
    visits = jb.solve(jb.instances.diamond(), BOTH_WAYS, method, key=jax.random.key(0)).details
    assert (visits.volume_error, visits.markov_bound) == (0, pytest.approx(2))
    assert visits.clopper_pearson_bound == pytest.approx(1 - 0.05**0.01)
