"""The saved names of what a stack holds. docs/saved_models.md says what each means."""

from .._saving.codecs import Codec, Tree, list_of, record
from .._saving.schema import CONTAINER, LAYOUT
from .calibration import CALIBRATION
from .encoding import Encoder, Encoding
from .errors import Intervals
from .market.dates import SALE_DATES
from .model import Checks, StackedModel
from .own_trend import ColumnType, TrendColumns
from .pools import POOLS
from .reader import Reader
from .resales import LASTING_ERROR
from .stage import Stage
from .stages import all_stages
from .stages.spatial import SPATIAL_FIT
from .support import SUPPORT
from .unit_effects import UNIT_EFFECTS
from .variogram import VARIOGRAM

_ENCODING = record(
    Encoding,
    levels="levels",
    step="step",
    place_step="place_step",
    step_offset="offset",
    middle="middle",
    observed="observed",
    plausible="plausible",
)
_ENCODER = record(
    Encoder,
    columns=("encodings", list_of(_ENCODING)),
    clipped="clipped",
    sale_dates=("dates", SALE_DATES),
)
_COLUMN_TYPE = record(
    ColumnType,
    name="name",
    categories="categories",
    is_ordered="is_ordered",
    patterns="patterns",
    stand_ins="stand_ins",
)
_TREND_COLUMNS = record(TrendColumns, as_frame="as_frame", types=("types", list_of(_COLUMN_TYPE)))
_READER = record(
    Reader,
    units=("layout", LAYOUT),
    encoding=("encoder", _ENCODER),
    far_steps="far_steps",
    own_trend=("trend_columns", _TREND_COLUMNS),
    pools=("pools", POOLS),
)
_INTERVALS = record(
    Intervals,
    stage="stage",
    calibration=("calibration", CALIBRATION),
    added_variance="added_variance",
    latent_slope="latent_slope",
    latent_level="latent_level",
    unplaced_latent="unplaced_latent",
    unplaced_variance="unplaced_variance",
    variogram=("variogram", VARIOGRAM),
    island_variance="island_variance",
    lasting=("lasting", LASTING_ERROR),
)
_CHECKS = record(
    Checks,
    rows="rows",
    y="y",
    mean="mean",
    std="std",
    counted="is_counted",
    plain="plain",
    folds="folds",
    notes="notes",
)


def _write_stages(stages: dict[str, Stage]) -> Tree:
    return {name: stage.codec().write(stage) for name, stage in stages.items()}


def _read_stages(saved: Tree) -> dict[str, Stage]:
    kinds = all_stages()
    return {name: kinds[name].codec().read(state) for name, state in saved.items()}


_REST = record(
    dict,
    response=("container", CONTAINER),
    fitted_rows="own_rows",
    stages=("stages", Codec(_write_stages, _read_stages)),
    shares=("shares", Codec(dict, dict)),
    bounds="bounds",
    intervals=("intervals", _INTERVALS),
    held_out=("checks", _CHECKS),
    support=("support", SUPPORT),
    pending_spatial=("pending_spatial", SPATIAL_FIT),
    unit_effects=("unit_effects", UNIT_EFFECTS),
    table_library="library",
)


def _read(saved: Tree) -> StackedModel:
    reader = _READER.read(saved)
    return StackedModel(layout=reader.layout, reader=reader, **_REST.read(saved))


STACKED_MODEL = Codec(lambda model: _READER.write(model.reader) | _REST.write(model), _read)
