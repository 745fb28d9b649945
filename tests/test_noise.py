"""A noise model is one file."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_hsar import HSEMRegressor, _noise

from .problems import small
from .textbook import quantile

UNIFORM = """
from dataclasses import dataclass

import numpy as np

from .base import NoiseModel


@dataclass
class Uniform(NoiseModel):
    name = "uniform"
    argument = "measurement_error"

    reach: float

    @classmethod
    def asked_by(cls, regressor):
        return cls(3.0) if regressor.measurement_error == "uniform" else None

    def variance(self, squared_scale):
        return squared_scale * self.reach**2 / 3

    def half_widths(self, latent, squared_scale, level):
        return np.sqrt(latent) + level * self.reach * np.sqrt(squared_scale)

    def draw(self, rng, shape):
        return rng.uniform(-self.reach, self.reach, shape)

    def title(self):
        return "uniform error"
"""


@pytest.fixture
def _new_file(tmp_path, monkeypatch):
    (tmp_path / "uniform.py").write_text(UNIFORM, encoding="utf-8")
    monkeypatch.setattr(_noise, "__path__", [*_noise.__path__, str(tmp_path)])
    _noise.all_noises.cache_clear()
    yield
    _noise.all_noises.cache_clear()
    sys.modules.pop("sklearn_hsar._noise.uniform", None)


@pytest.mark.usefixtures("_new_file")
def test_a_new_file_is_fitted_predicted_summarised_and_saved():
    W, X, y = small("sem")
    latent = HSEMRegressor(W).fit(X, y).predict(X, True, np.inf)[1]
    model = pickle.loads(pickle.dumps(HSEMRegressor(W, measurement_error="uniform").fit(X, y)))
    frame = model.predict_frame(X, 0.5)
    assert_allclose(frame["std"] ** 2, latent**2 + 3 * model.sigma2_eps_)
    half = (latent + 1.5 * model.sigma2_eps_**0.5) * quantile(model, 0.5) / stats.norm.ppf(0.75)
    assert_allclose((frame["upper"] - frame["mean"])[np.isnan(y)], half[np.isnan(y)])
    assert_allclose(model.sample_y(X, 4000, 0).std(axis=1), frame["std"], 0.05)
    assert "with uniform error" in model.summary().title
    with pytest.raises(ValueError, match="cannot be combined"):
        model.set_params(error_df=4).fit(X, y)


def test_an_unknown_noise_is_refused():
    W, X, y = small("sem")
    with pytest.raises(ValueError, match="measurement_error must be one of"):
        HSEMRegressor(W, measurement_error="uniform").fit(X, y)
