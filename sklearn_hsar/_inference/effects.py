"""The effects of a model's further terms, given the observed responses."""

import numpy as np
from scipy import sparse

from .._linalg.patterns import invert_order
from .._typing import Array, Sparse
from .model import Model


def means(model: Model) -> list[Array]:
    """For each term, its effects."""

    def solved() -> list[Array]:
        likelihood, params = model.likelihood, model.estimate.params
        return likelihood.covariance.term_effects(params, likelihood.fit_at(params).w)

    return model.remember("term effects", solved) if model.estimate.terms else []


def deviations(model: Model) -> Array:
    """Of all terms' effects in turn, at the fitted coefficients."""

    def solved() -> Array:
        covariance, size = model.workspace.covariance, sum(term.size for term in model.terms)
        rows = sparse.eye_array(size, (n := covariance.units.size) + size, k=n, format="csr")
        variance = covariance.variance_of_effects(model.estimate.params, rows)
        return np.sqrt(model.estimate.sigma2 * variance)

    return model.remember("term deviations", solved)


def at_levels(effects: Array, levels: Array) -> Array:
    """0 for a new level, which is negative."""
    return (effects[np.maximum(levels, 0)].T * (levels >= 0)).T


def variance_of_rows(model: Model, units: Array, carried: Sparse, levels: list[Array]) -> Array:
    """Of the field plus the terms. They are correlated, since the responses show their sum."""
    estimate, covariance = model.estimate, model.workspace.covariance
    n = estimate.field.size
    fields = sparse.vstack([sparse.eye_array(n), carried], format="csr")
    field = fields[np.where(units < 0, n - 1 - units, units)]
    field = sparse.csr_array(
        (field.data, invert_order(covariance.units)[field.indices], field.indptr), field.shape
    )
    designs = [term.design(own) for term, own in zip(model.terms, levels, strict=True)]
    rows = sparse.hstack([field, *designs], format="csr")
    unseen = np.array([estimate.signal, *estimate.terms]) @ (np.array([units, *levels]) < 0)
    return estimate.sigma2 * (covariance.variance_of_effects(estimate.params, rows) + unseen)
