"""The saved names of a selection model, which docs/contributing/format.md explains."""

from .._saving.codecs import record
from .._saving.schema import BASIS, CONTAINER, LAYOUT, MODEL
from .estimate import Estimate, Means, Sites
from .model import SelectionModel
from .propagation import Structure

_STRUCTURE = record(
    Structure, rho="rho", sigma2_eps="sigma2_eps", sigma2_e="sigma2_e", slope="slope"
)
_MEANS = record(Means, rho="rho", beta="beta", field="field", errors="errors")
_SITES = record(Sites, margins="margins", variances="variances", precisions="precisions")
_ESTIMATE = record(
    Estimate,
    parameters=("structure", _STRUCTURE),
    means=("means", _MEANS),
    coef="selection_coef",
    log_likelihood="log_likelihood",
    null_log_likelihood="null_log_likelihood",
    n_iter="n_iter",
    converged="converged",
    covariance="covariance",
    sites=("sites", _SITES),
    coef_root="coef_root",
    slope_effects=("slope_effects", _MEANS),
    rival_slope="rival_slope",
)
SELECTION_MODEL = record(
    SelectionModel,
    units=("layout", LAYOUT),
    response=("container", CONTAINER),
    model=("model", MODEL),
    selection_basis=("basis", BASIS),
    selection=("estimate", _ESTIMATE),
    estimates_slope="estimates_slope",
    table_library="library",
)
