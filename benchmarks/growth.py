"""How the fit times of MML-P and MML-D grow with n, on rook lattices with half missing."""

from collections.abc import Iterator

import numpy as np

from sklearn_hsar.simulation import run_study

from .common import NAMES, exponent, print_table

SIDES = {"mml-p": [50, 71, 100, 141, 200, 283], "mml-d": [25, 32, 40, 50]}


def rows() -> Iterator[list[str]]:
    for method, sides in SIDES.items():
        for kind, name in NAMES.items():
            options = {"missing": 0.5, "methods": method, "n_replications": 3, "progress": False}
            records = run_study(kind, sides, random_state=0, **options).records
            times = [np.median([r["seconds"] for r in records if r["size"] == s]) for s in sides]
            units = np.square(sides)
            span = f"{units[0]:,} to {units[-1]:,}", f"{times[0]:.2f} to {times[-1]:.1f}"
            yield [method.upper(), name, *span, f"{exponent(units, times):.2f}"]


if __name__ == "__main__":
    print_table(["Method", "Model", "Units", "Seconds", "Exponent"], rows())
