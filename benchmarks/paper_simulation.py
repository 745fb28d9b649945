"""The paper's simulation tables, beside its own figures."""

from collections.abc import Iterator
from typing import Any

from . import design
from .common import NAMES, print_table

# Means and mean squared errors of rho, sigma2_eps and sigma2_e, from the paper's Table 1.
PAPER = {
    ("sem", 0.5, "oml"): [(0.6109, 0.0413), (2.3856, 0.2385), (0.9737, 0.1336)],
    ("sem", 0.5, "mml-p"): [(0.7949, 0.0012), (1.9745, 0.0567), (1.0350, 0.0548)],
    ("sem", 0.9, "oml"): [(0.2557, 0.3265), (1.0016, 2.5969), (3.1122, 6.2679)],
    ("sem", 0.9, "mml-p"): [(0.7880, 0.0094), (1.9189, 0.6545), (1.1157, 0.4689)],
    ("sam", 0.5, "oml"): [(0.4497, 0.1229), (0.0374, 3.8650), (10.4758, 89.9968)],
    ("sam", 0.5, "mml-p"): [(0.7997, 0.0001), (2.0059, 0.0247), (0.9995, 0.0115)],
    ("sam", 0.9, "oml"): [(0.2434, 0.3107), (0.0020, 3.9921), (19.0154, 327.01)],
    ("sam", 0.9, "mml-p"): [(0.8003, 0.0001), (2.0111, 0.2587), (0.9748, 0.0674)],
}


def label(key: tuple) -> list[str]:
    return [NAMES[key[0]], f"{key[1]:.0%}", key[2].upper()]


def beside_the_paper(cells: dict[tuple, list[dict[str, Any]]]) -> Iterator[list[str]]:
    for key, rows in cells.items():
        for row, (mean, mse) in zip(rows[2:], PAPER[key], strict=True):
            # The paper's mean has a Monte Carlo error too, taken to be that of 250 of our fits.
            error = row["mean_mc_error"] * (1 + row["n_replications"] / 250) ** 0.5
            z = f"{(row['mean'] - mean) / error:+.1f}" if error else ""
            figures = [f"{x:.4f}" for x in (row["mean"], mean, row["mse"], mse)]
            yield [*label(key), row["parameter"], *figures[:2], z, *figures[2:]]


def main() -> None:
    cells = design.run(__doc__, "paper_simulation")
    setting = ["Model", "Missing", "Method"]
    header = [*setting, "Parameter", "Mean", "Paper's", "z", "MSE", "Paper's"]
    print_table(header, beside_the_paper(cells))
    print("Mean estimate, mean standard error and Wald coverage")
    cell = "{mean:.4f}, {mean_std_error:.4f}, {coverage_wald:.1%}"
    print_table(
        [*setting, *design.PARAMETERS],
        ([*label(key), *(cell.format(**row) for row in rows)] for key, rows in cells.items()),
    )
    counts = ["n_failed", "n_unconverged", "n_boundary", "seconds"]
    print_table(
        [*setting, *counts],
        ([*label(key), *(round(rows[0][c], 2) for c in counts)] for key, rows in cells.items()),
    )


if __name__ == "__main__":
    main()
