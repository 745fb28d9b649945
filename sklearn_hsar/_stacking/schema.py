"""The saved names of what a stack holds. docs/contributing/format.md says what each means."""

from typing import Any

from .._saving.codecs import AS_IT_IS, Codec, Tree, list_of, record
from .._saving.old_stacks.upgrade import upgraded
from .._saving.old_stacks.valuer import OldValuer
from .._saving.schema import CONTAINER, LAYOUT, MODEL
from .._warn import warn
from ..exceptions import DegenerateFitWarning
from .additive import Additive
from .boosting import Booster
from .calibration import Calibration
from .columns import Category, Number, OwnColumns
from .design import Design
from .lasting import Lasting
from .market.dates import SALE_DATES
from .market.index import PRICE_INDEX
from .model import Checks, StackedModel
from .own_trend import OwnTrend
from .pools import POOLS
from .rows import Roll
from .spatial import SpatialFit
from .support import Cells
from .trend_columns import TREND_COLUMNS
from .uncertainty import LevelErrors, Uncertainty
from .valuer import Features, Valuer


def _record(build: Any, names: str, **codecs: Codec) -> Codec:
    """Under the attributes' present names. To rename one, give its entry to ``record`` instead."""
    entries = dict.fromkeys(names.split(), AS_IT_IS) | codecs
    return record(build, **{name: (name, codec) for name, codec in entries.items()})


_COLUMNS = _record(
    OwnColumns,
    "sale_only clocks",
    numbers=list_of(_record(Number, "column step knots middle has_gaps span limits")),
    categories=list_of(_record(Category, "column levels")),
)
_DESIGN = _record(Design, "knots n_levels drifting times center components")
_ADDITIVE = _record(Additive, "effects rho field")
_BOOSTERS = list_of(_record(Booster, "trees columns center scale"))
_VALUER = _record(
    Valuer,
    "trained_on shares",
    features=_record(Features, "center spread", design=_DESIGN, pools=POOLS),
    index=PRICE_INDEX,
    linear=_ADDITIVE,
    additive=_ADDITIVE,
    placeless=_ADDITIVE,
    corrections=_BOOSTERS,
    trends=_BOOSTERS,
    own_trend=_record(OwnTrend, "models values", columns=TREND_COLUMNS, remainder=_ADDITIVE),
    lasting=_record(Lasting, "effects as_sold reach"),
)
_LEVELS = _record(LevelErrors, "slots root variances", design=_DESIGN)
_UNCERTAINTY = _record(dict, "lasting placeless proven", field=MODEL, pools=POOLS, levels=_LEVELS)
_ROLL = _record(dict, "steps", columns=_COLUMNS, dates=SALE_DATES)
_REST = _record(
    dict,
    "stored_spatial",
    never_sold=list_of(_record(Cells, "column cells")),
    calibration=_record(Calibration, "level_scales center spread errors folds", boosters=_BOOSTERS),
    checks=_record(Checks, "rows y mean std is_counted trend plain folds notes"),
    spatial_fit=_record(SpatialFit, "estimator y weights"),
)
_SHARED = record(
    dict, units=("layout", LAYOUT), response=("container", CONTAINER), fitted_rows="own_rows"
)


def _write(model: StackedModel) -> Tree:
    valuer = model.valuer
    own = (
        {"earlier": valuer.saved}
        if isinstance(valuer, OldValuer)
        else {"valuer": _VALUER.write(valuer)}
    )
    own["uncertainty"] = _UNCERTAINTY.write(model.uncertainty)
    return _SHARED.write(model) | _ROLL.write(model.roll) | _REST.write(model) | own


def _read(saved: Tree) -> StackedModel:
    shared = _SHARED.read(saved)
    layout, old = (
        shared["layout"],
        "earlier" in saved and OldValuer(saved["earlier"], shared["layout"]),
    )
    if old and "checks" not in saved:
        model = upgraded(old, shared["container"], shared["own_rows"])
    else:
        own = _ROLL.read(saved)
        roll = Roll(layout, **own, prepare=(old.reader if old else own["columns"]).prepared)
        uncertainty = Uncertainty(roll, **_UNCERTAINTY.read(saved["uncertainty"]))
        valuer = old or _VALUER.read(saved["valuer"])
        model = StackedModel(
            roll=roll, valuer=valuer, uncertainty=uncertainty, **shared, **_REST.read(saved)
        )
    if old and old.saved["leak"]:
        warn(old.saved["leak"], DegenerateFitWarning)
    return model


STACKED_MODEL = Codec(_write, _read)
