"""Which columns the likelihood can tell apart. In H-SAM, unobserved units count too."""

import numpy as np

from .._typing import Array
from .design import Basis
from .mean import MEANS
from .problem import Problem

# A covariate further than this from every observed unit counts as unseen.
_STEPS_SEEN = 12


def observed_design(problem: Problem, center: Array) -> Array:
    """X less ``center``, and a column of ones, as the likelihood sees them at an ordinary rho."""
    W, columns = problem.W, np.c_[problem.X - center, np.ones(len(problem.X))]
    ordinary = 0.0 if problem.held.rho == 0 else 0.637 / abs(W).sum(axis=1).max()
    rho, seen = MEANS[problem.kind].rho_in_mean(ordinary), columns
    for _ in range(_STEPS_SEEN if rho else 0):
        seen = columns + rho * (W @ seen)
    if problem.local_column is not None:
        seen[:, problem.local_column] = columns[:, problem.local_column]
    return problem.observed_rows(seen)


def find_basis(problem: Problem) -> Basis:
    basis = Basis.from_observed(problem.observed_rows(problem.X), problem.intercept)
    if not (basis.redundant.any() and MEANS[problem.kind].spills_over):
        return basis
    seen = observed_design(problem, basis.center)
    seen, level = np.asfortranarray(seen[:, :-1]), seen[:, -1]
    if problem.intercept:
        seen -= np.outer(level, level @ seen / (level @ level))
    least = np.sqrt(len(seen) * np.mean((problem.X - basis.center) ** 2, axis=0))
    wider = Basis.from_centered(seen, basis.center, problem.intercept, least)
    if wider.rank > basis.rank and problem.restricted and problem.held.rho is None:
        raise ValueError(
            "Some columns of X vary only on unobserved units, so the restricted likelihood of "
            'H-SAM is infinite at rho = 0. Use criterion="ml", or drop those columns.'
        )
    return wider if wider.rank > basis.rank else basis
