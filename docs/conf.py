"""The docs site: sphinx-build -W docs docs/_build"""

import sklearn_hsar

project = "sklearn-hsar"
copyright = "the sklearn-hsar developers"
release = sklearn_hsar.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False


def _skip_routing(app: object, what: str, name: str, *rest: object) -> bool | None:
    """scikit-learn documents these, with references that only its own site can resolve."""
    return (name.endswith(("_request", "_routing", "_params")) and name != "cov_params") or None


def setup(app: object) -> None:
    app.connect("autodoc-skip-member", _skip_routing)
