"""The Gaussian terms that a model may have beside its field, one to a file."""

from .base import Term
from .group import Group

TERMS: list[type[Term]] = [Group]
