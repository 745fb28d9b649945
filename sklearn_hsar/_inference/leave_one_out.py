"""Each observed response predicted from the others, with the coefficients refitted.

With P = inv(V) - inv(V) T inv(T' inv(V) T) T' inv(V) for the design T, the error of that prediction
is (P y)_i / P_ii, and its variance sigma2 / P_ii. rho and the variances stay as fitted. For several
responses that are left out together, P_ii is their block of P.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.memory import require_memory
from .._linalg.patterns import invert_order
from .._typing import Array
from .model import Model

# Below this share of inv(V)'s diagonal, P_ii says that observation i has a coefficient to itself.
_ALONE = 1e-6


class LeaveOneOut(NamedTuple):
    """In the order of the observations."""

    mean: Array
    std: Array  # Infinite where the others cannot estimate the prediction.


def leave_one_out(model: Model) -> LeaveOneOut:
    return model.remember("leave one out", lambda: _leave_out(model, np.arange(model.n_observed)))


def leave_units_out(model: Model, units: Array) -> LeaveOneOut:
    """Each response predicted without any of its unit's."""
    return model.remember("leave units out", lambda: _leave_out(model, units))


def _leave_out(model: Model, labels: Array) -> LeaveOneOut:
    """Observations that share a label are left out together."""
    likelihood, estimate = model.likelihood, model.estimate
    covariance, incidence = likelihood.covariance, likelihood.incidence
    design, fit = likelihood.design(estimate.rho), likelihood.fit_at(estimate.params)
    whitened = covariance.solve(estimate.params, design)[0]
    # Row i is how the coefficients move with response i.
    influence = whitened @ np.linalg.pinv(fit.gram, 1e-15, hermitian=True)
    diagonal = covariance.precision_diagonal(estimate.params)
    errors, variances = np.empty((2, labels.size))
    all_sets = _sets_of_one_size(labels[incidence.order])
    pairs = [
        sets[:, np.triu_indices(sets.shape[1], 1)].swapaxes(0, 1).reshape(2, -1)
        for sets in all_sets
    ]
    i, j = np.hstack(pairs)
    between = covariance.precision_between(estimate.params, i, j) if i.size else np.zeros(0)
    ends = np.cumsum([own.shape[1] for own in pairs])
    for sets, own in zip(all_sets, np.split(between, ends[:-1]), strict=True):
        blocks = _precision_blocks(sets, diagonal, own)
        blocks -= influence[sets] @ whitened[sets].transpose(0, 2, 1)
        sizes, axes = np.linalg.eigh(blocks)
        is_alone = sizes < _ALONE * diagonal[sets].min(axis=1, keepdims=True)
        scaled = axes / np.where(is_alone, np.inf, sizes)[:, None]
        errors[sets] = np.einsum("sik,sk->si", scaled, np.einsum("sjk,sj->sk", axes, fit.w[sets]))
        variances[sets] = estimate.sigma2 * np.sum(scaled * axes, axis=2)
        for s, k in zip(*np.nonzero(is_alone), strict=True):
            rows, direction = sets[s], axes[s, :, k] @ influence[sets[s]]
            errors[rows] += _share_to_drop(model, direction) * (design[rows] @ direction)
            variances[rows[np.abs(axes[s, :, k]) > _ALONE]] = np.inf
    back = invert_order(incidence.order)
    errors, std = (incidence.scale(values, -1)[back] for values in (errors, np.sqrt(variances)))
    return LeaveOneOut(model.problem.observations.y - errors, std)


def _sets_of_one_size(labels: Array) -> list[Array]:
    """For each size, a row of positions for each label that has so many."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    job = f"Leaving out {sizes.max():,} responses of one unit together"
    require_memory(64 * float(sizes.sum()), job, "Average each unit's responses, with weights")
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _precision_blocks(sets: Array, diagonal: Array, between: Array) -> Array:
    """Of inv(V)."""
    blocks = diagonal[sets][:, :, None] * np.eye(sets.shape[1])
    blocks[:, *np.triu_indices(sets.shape[1], 1)] = between.reshape(len(sets), -1)
    return np.triu(blocks) + np.triu(blocks, 1).transpose(0, 2, 1)


def _share_to_drop(model: Model, direction: Array) -> float:
    """A fit without the observation would give the last column involved a coefficient of 0."""
    to_original = model.basis.to_original()
    moves, lengths = to_original @ direction, np.linalg.norm(to_original, axis=1)
    last = np.flatnonzero(np.abs(moves) > 1e-6 * lengths * np.linalg.norm(direction))[-1]
    return float(to_original[last] @ model.estimate.beta / moves[last])
