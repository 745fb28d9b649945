import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar._linalg.cholesky import has_cholmod
from sklearn_hsar.datasets import load_columbus, load_lucas_county

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

REGRESSORS = {"sem": HSEMRegressor, "sam": HSAMRegressor}
needs_cholmod = pytest.mark.skipif(not has_cholmod(), reason="scikit-sparse is not installed")
BACKENDS = [pytest.param("cholmod", marks=needs_cholmod), "scipy"]
ENGINES = [{"solver": "direct"}, {"backend": "scipy"}] + [{"backend": "cholmod"}] * has_cholmod()


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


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
