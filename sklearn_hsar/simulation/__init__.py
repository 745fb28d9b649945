"""Monte Carlo studies of the estimators, in parallel."""

from ._results import Study
from ._run import run_study

__all__ = ["Study", "run_study"]
