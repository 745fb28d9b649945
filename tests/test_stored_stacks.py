"""Default stacks that releases saved. CI runs this file on each scikit-learn that wrote one."""

import pickle

import pytest
from numpy.testing import assert_allclose

from .stored_stacks import FOLDER, SCIKIT_LEARN, answers, as_frame, read

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::sklearn_hsar.exceptions.UnitMatchWarning",
    "ignore::sklearn_hsar.exceptions.ExtrapolationWarning",
)


def stored(path):
    if not path.stem.endswith(f"_{SCIKIT_LEARN}"):
        pytest.skip("written with another scikit-learn")
    return read(path)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("stacks_*.xz")), ids=lambda path: path.stem)
def test_stored_stacks_predict_as_they_did(path):
    for case, (saved, asked, expected) in stored(path).items():
        loaded, asked = pickle.loads(saved), [as_frame(rows) for rows in asked]
        for model in (loaded, pickle.loads(pickle.dumps(loaded))):
            found = answers(model, asked)
            for name, values in expected.items():
                assert_allclose(found[name], values, 1e-6, 1e-6, err_msg=f"{case}: {name}")
