"""All four estimators as releases saved them. CI runs this on each scikit-learn that wrote some."""

import pickle

import pytest

from sklearn_hsar import StackedTrendRegressor

from .stored_answers import answers, as_frame
from .stored_stacks import FOLDER, SCIKIT_LEARN, check_answer, read


@pytest.mark.parametrize("path", sorted(FOLDER.glob("answers_*.xz")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore::sklearn_hsar.exceptions.ExtrapolationWarning",
)
def test_stored_models_answer_as_they_did(path):
    if not path.stem.endswith(f"_{SCIKIT_LEARN}"):
        pytest.skip("written with another scikit-learn")
    for case, (saved, asked, expected) in read(path).items():
        # The second time, it has been saved again in the present format.
        for _ in range(2):
            model = pickle.loads(saved)
            found, saved = answers(model, list(map(as_frame, asked))), pickle.dumps(model)
            for name, values in expected.items():
                is_plain = not isinstance(model, StackedTrendRegressor)
                check_answer(found[name], values, f"{case}: {name}", is_plain)
