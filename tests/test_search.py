"""The search's parts in any number of coordinates, against SciPy and exact quadratics."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_hsar._search.differences import Stencil, conjugate_axes
from sklearn_hsar._search.quadratic import Quadratic


def box(size):
    return SimpleNamespace(
        lower=-np.ones(size),
        upper=np.ones(size),
        scale=np.ones_like,
        has_gradients=False,
        is_costly=True,
    )


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("is_concave", [True, False])
def test_the_best_step_is_the_global_one(size, is_concave):
    rng = np.random.default_rng(size)
    for _ in range(5):
        root, gradient, x = rng.normal(size=(size, size)), *rng.uniform(-1, 1, (2, size))
        curvature = root @ root.T if is_concave else root + root.T
        model = Quadratic(SimpleNamespace(x=x), 3 * gradient, curvature, curvature)
        found, increase = model.maximum_within(2.0, box(size))

        def loss(at, x=x, model=model):
            return (at - x) @ (model.curvature @ (at - x) / 2 - model.gradient)

        starts = rng.uniform(-1, 1, (6, size))
        best = min(optimize.minimize(loss, at, bounds=[(-1, 1)] * size).fun for at in starts)
        assert np.abs(found).max() <= 1
        assert increase == pytest.approx(-loss(found))
        assert increase >= -best - 1e-9


def test_differences_recover_a_quadratic_along_the_free_coordinates():
    rng, free = np.random.default_rng(0), np.array([True, True, False, True])
    root, gradient = 30 * rng.normal(size=(4, 4)), rng.normal(size=4)
    curvature, objective = root @ root.T, box(4)
    objective.near = lambda _, x: SimpleNamespace(
        x=x, value=x @ (gradient - curvature @ x / 2), rounding=1e-12
    )
    point = objective.near(None, np.array([0.0, 1.0, 0.2, 0.0]))
    slopes, bends = Stencil.around(objective, point, curvature, free).derivatives()
    assert_allclose(slopes, (gradient - curvature @ point.x) * free, atol=1e-3)
    assert_allclose(bends, curvature * np.outer(free, free), atol=0.01)
    axes = conjugate_axes(curvature, free)
    assert_allclose(axes.T @ (curvature + np.diag([1, 25, 1, 1])) @ axes, np.eye(3), atol=1e-12)
