"""How often 95% confidence intervals hold the truth, in the paper's simulation design."""

import numpy as np

from . import design
from .common import NAMES, print_table


def main() -> None:
    cells = design.run(__doc__, "coverage", methods="mml-p", intervals=["profile", "wald"])
    for kind in ("profile", "wald"):
        shares = {key: [row[f"coverage_{kind}"] for row in rows] for key, rows in cells.items()}
        print(f'method="{kind}": mean {np.mean(list(shares.values())):.1%}')
        print_table(
            ["Model", "Missing", *design.PARAMETERS],
            (
                [NAMES[model], f"{missing:.0%}", *(f"{share:.1%}" for share in row)]
                for (model, missing, _), row in shares.items()
            ),
        )
    counts = ["n_failed", "n_unconverged", "n_boundary"]
    print_table(
        ["Model", "Missing", *counts],
        ([NAMES[k[0]], f"{k[1]:.0%}", *(rows[0][c] for c in counts)] for k, rows in cells.items()),
    )


if __name__ == "__main__":
    main()
