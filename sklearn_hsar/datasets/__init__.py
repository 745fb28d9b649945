"""Three real data sets, which ship with the package, and a simulator."""

from ._real import load_ames, load_columbus, load_lucas_county
from ._roll import load_lucas_roll
from ._simulated import make_hsar

__all__ = ["load_ames", "load_columbus", "load_lucas_county", "load_lucas_roll", "make_hsar"]
