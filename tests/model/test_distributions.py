import jax
import numpy as np
import pytest

import jaxbilevel as jb

KEY = jax.random.key(0)
COVARIANCE = np.array([[2.0, -0.6], [-0.6, 0.5]])
SINGULAR = np.array([[1.0, 2.0], [2.0, 4.0]])
GROWTH = np.exp(0.3**2)


@pytest.mark.parametrize(
    ("distribution", "mean", "covariance"),
    [
        (jb.Sphere(2), [0, 0], np.eye(2) / 2),
        (jb.Normal([1, -2], [0.5, 2]), [1, -2], np.diag([0.25, 4])),
        (jb.Normal([1, -2], cov=COVARIANCE), [1, -2], COVARIANCE),
        (jb.Normal([1, -2], cov=SINGULAR), [1, -2], SINGULAR),
        (jb.Uniform(0, [1, 6]), [0.5, 3], np.diag([1 / 12, 3])),
        (
            jb.LogNormal([1, -2], 0.3),
            np.array([1, -2]) * GROWTH**0.5,
            np.diag([1, 4]) * GROWTH * (GROWTH - 1),
        ),
    ],
    ids=repr,
)
def test_samples_have_their_moments_and_follow_the_key(distribution, mean, covariance):
    n = 100_000
    sample = np.asarray(distribution.sample(KEY, n))
    deviation = np.sqrt(np.diag(covariance))
    error = 5 / np.sqrt(n)
    assert (abs(sample.mean(0) - mean) < error * deviation).all()
    assert (abs(np.cov(sample.T) - covariance) < 2 * error * np.outer(deviation, deviation)).all()
    np.testing.assert_array_equal(sample, distribution.sample(KEY, n))
    assert (sample != np.asarray(distribution.sample(jax.random.key(1), n))).all()


def test_sphere_samples_have_length_one_in_the_callers_precision():
    with jax.enable_x64(False):
        sample = jb.Sphere(4).sample(KEY, 10)
    assert sample.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(sample, axis=1), 1, atol=1e-6)


def test_samples_are_differentiable_in_the_parameters():
    gradient = jax.grad(lambda mean: jb.Normal(mean, 1.0).sample(KEY, 5).sum())(np.zeros(2))
    assert gradient.tolist() == [5, 5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.Sphere(0), "^ny"),
        (lambda: jb.Normal([0, 0]), "std or cov"),
        (lambda: jb.Normal([0, 0], [1, -1]), "^std is negative"),
        (lambda: jb.Normal([0, 0], [1, 1, 1]), "^mean and std"),
        (lambda: jb.Normal([0, 0], cov=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: jb.Normal([0, 0], cov=[[1]]), "^cov has shape"),
        (lambda: jb.Uniform([0, 2], 1), "^high − low"),
        (lambda: jb.LogNormal([1, np.nan], 1), r"^median\[1\]"),
        (lambda: jb.Sphere(2).sample(0, 5), r"jax\.random\.key"),
        (lambda: jb.Sphere(2).sample(KEY, 0), "number of samples"),
        (lambda: jb.Sphere(2).sample(KEY, 10**12), "limit"),
        (lambda: jb.CVaR(90), "CVaR level"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(jb.InputError, match=message):
        build()
