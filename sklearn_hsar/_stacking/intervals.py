"""Learning a stack's intervals from its held-out errors and from one stage's field."""

import numpy as np

from .._fitted.interface import total
from .._inference import predictions
from .._typing import Array
from .calibration import Calibration, scale_features
from .errors import Intervals
from .kriging import variance_lost
from .model import StackedPrediction
from .resales import LEAST_NOISE, LastingError, Resales
from .stage import OutOfFold, Training
from .unit_effects import InField
from .variogram import Variogram

# Until so many islands have sold, an island is taken to be much like a row without coordinates.
_PRIOR_SALES = 5
# The log-likelihood that it takes to ignore the field's variances altogether.
_DOUBT = 5.0


def learn_intervals(
    as_sold: StackedPrediction,
    lead: str,
    training: Training,
    held_out: dict[str, OutOfFold],
    mean: Array,
    resales: Resales | None,
) -> tuple[Intervals, Array, InField]:
    """Also the standard deviation of each sale's held-out value, and its share in the field."""
    sales, folds, usable = training.sales, training.folds, training.sales.is_usable
    model, graph = as_sold.model, as_sold.model.layout.graph
    # A field gives an island far too little variance, so the rest are calibrated without them.
    is_island = np.diff(graph.W.indptr)[graph.nodes_of(np.arange(model.layout.n_units))] == 0
    is_island &= is_island[sales.units[usable]].mean() < 0.5
    usable, on_islands = usable & ~is_island[sales.units], usable & is_island[sales.units]

    def average(values: Array) -> float:
        return float(np.average(values[usable], weights=sales.weights[usable]))

    field, query = as_sold.field_of(lead)
    if_unsold = variance_lost(field, sales)
    # Scattered folds lose nearly the same, and that takes one selected inversion for them all.
    lost = if_unsold if folds.is_scattered else variance_lost(field, sales, folds)
    if_sold = predictions.latent_variance(field, query)
    latent = if_sold + lost
    noise = predictions.error_variance(field, sales.given)
    passing = 1.0
    if resales and not field.problem.held.sigma2_eps:
        passing = resales.passing_share(latent, noise)
    lasting = LastingError.of(passing, average(noise))
    if lasting is not None:
        noise = lasting.passing_share * noise + lasting.variance
    slope = _latent_slope((sales.y - mean)[usable], latent[usable], noise[usable])
    level = (1 - slope) * float(latent[usable].mean())
    base = np.sqrt(slope * latent + level + noise)
    errors = np.divide(sales.y - mean, base, out=np.zeros(base.size), where=base > 0)
    candidates = np.column_stack([held_out[name].values for name in model.shares])
    features = scale_features(latent, mean, candidates, sales.inputs.own)
    calibration = Calibration.of(
        errors[usable], mean[usable], features[usable], folds.trains[:, usable], training.fitter
    )

    # Without resales nothing shows that a unit's own price narrows the next, so a sold unit gets
    # an unsold one's width. With them, or with a known noise, it gets the field's, and what the
    # blend strays from it.
    added = np.zeros(model.layout.n_units)
    added[sales.units] = if_unsold
    with_place = average((sales.y - mean) ** 2)
    has_noise = average(noise) > LEAST_NOISE * with_place
    if field.problem.held.sigma2_eps or (resales and has_noise):
        strayed = average((as_sold.without_market - total(as_sold.of_stage(lead))) ** 2)
        # Quick resales can hide noise from the field, both in the last sale and in the next.
        hidden = 2 * max(passing - 1, 0) * noise
        added[sales.units] = strayed + np.minimum(hidden, np.maximum(if_unsold - strayed, 0))
    placeless_errors = sales.y - held_out["placeless"].values
    without = average(placeless_errors**2)
    gained, usual = max(without - with_place, 0.2 * with_place), np.quantile(latent[usable], 0.9)
    std = base * calibration.scale(features) * calibration.quantiles.deviation(mean)
    std[~sales.inputs.is_placed] = np.sqrt(without)
    variogram = None
    if graph.builder is not None:
        points = graph.builder.embed(graph.places[sales.units[usable]])
        variogram = Variogram.of(points, placeless_errors[usable])
    islands = None
    if is_island.any():
        islands = is_island * _island_variance(((sales.y - mean) ** 2 - std**2)[on_islands], gained)
        std[on_islands] = np.sqrt(std**2 + islands[sales.units])[on_islands]
    found = Intervals(
        lead, calibration, added, slope, level, float(usual), gained, variogram, islands, lasting
    )
    gains = if_unsold / np.maximum(if_sold + if_unsold, 1e-300)
    return found, std, InField(gains, np.maximum(if_unsold - added[sales.units], 0))


def _island_variance(excess: Array, unplaced: float) -> float:
    """From the sold islands' squared errors less their variances, and what no place at all adds."""
    return max(float(excess.sum() + _PRIOR_SALES * unplaced) / (excess.size + _PRIOR_SALES), 0.0)


def _latent_slope(errors: Array, latent: Array, noise: Array) -> float:
    """From 1 down to 0, as far as the errors deny that they vary as the field's variance does."""
    slopes = np.linspace(1, 0, 11)
    variances = slopes[:, None] * (latent - latent.mean()) + latent.mean() + noise
    deviations = np.sqrt(np.maximum(variances, 1e-300))
    # By Laplace's distribution with its scale fitted, which a few large errors do not sway.
    sizes = np.maximum(np.mean(np.abs(errors) / deviations, axis=1), 1e-300)
    losses = errors.size * np.log(sizes) + np.log(deviations).sum(axis=1)
    return float(slopes[np.argmin(losses + _DOUBT * (1 - slopes))])
