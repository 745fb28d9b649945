import os

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar._linalg.backends import TABLE, is_installed
from sklearn_hsar.datasets import load_columbus, load_lucas_county

from . import slow_tests

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

REGRESSORS = {"sem": HSEMRegressor, "sam": HSAMRegressor}
INSTALLED = [name for name in TABLE if is_installed(name)]
BACKENDS = [
    pytest.param(name, marks=pytest.mark.skipif(name not in INSTALLED, reason="not installed"))
    for name in TABLE
]
ENGINES = [{"solver": "direct"}, *({"backend": name} for name in INSTALLED)]


def pytest_addoption(parser):
    parser.addoption("--record-slow", action="store_true", help=f"renew {slow_tests.FILE.name}")


def pytest_configure(config):
    config.pluginmanager.register(slow_tests.Marker())
    # Under xdist, only the process that gathers the results writes them.
    if config.getoption("--record-slow", False) and not hasattr(config, "workerinput"):
        config.pluginmanager.register(slow_tests.Recorder())


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _seeded():
    """random_state=None draws from here, so that no test passes or fails by luck."""
    np.random.seed(0)  # noqa: NPY002


@pytest.fixture(params=["sem", "sam"])
def kind(request):
    return request.param


@pytest.fixture
def Regressor(kind):
    return REGRESSORS[kind]


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(params=ENGINES, ids=lambda engine: next(iter(engine.values())))
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def lucas():
    return load_lucas_county()


@pytest.fixture(scope="session")
def columbus():
    return load_columbus()
