"""The state that pickle and joblib save. docs/contributing/format.md describes it."""

from typing import Any, ClassVar

from . import format_1, format_2, format_3
from .arrays import with_codes, without_codes
from .codecs import Codec, flattened, nested
from .pandas_objects import pack, unpack

FORMAT_VERSION = 4
# Each takes a state of the format that is its key, and gives one of the next.
_READERS = {1: format_1.to_format_2, 2: format_2.to_format_3, 3: format_3.to_format_4}


class Versioned:
    """Goes before ``BaseEstimator`` among a class's bases."""

    # The private attributes that fit sets. Their codecs give the entries of the saved "fitted".
    _saved_as: ClassVar[dict[str, Codec]]

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        state, fitted = dict(state), dict[str, Any]()
        for name, codec in self._saved_as.items():
            if name in state:
                fitted |= codec.write(state.pop(name))
        state = {name: pack(value) for name, value in state.items()}
        fitted = with_codes(flattened(fitted))
        return {**state, "_format_version": FORMAT_VERSION, "_fitted_state": fitted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: unpack(value) for name, value in state.items()}
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {version}, and this sklearn-hsar reads formats up "
                f"to {FORMAT_VERSION}. Upgrade sklearn-hsar to load it."
            )
        for earlier in range(version, FORMAT_VERSION):
            state = _READERS[earlier](state)
        if fitted := nested(without_codes(state.pop("_fitted_state"))):
            state |= {name: codec.read(fitted) for name, codec in self._saved_as.items()}
        super().__setstate__(state)  # type: ignore[misc]
        self._finish_loading()

    def _finish_loading(self) -> None:
        """Called once the attributes are back."""
