"""The paper's simulation design, as the studies that use it run it from the command line."""

import argparse
from typing import Any

from sklearn_hsar.simulation import run_study

SEED = 2026
PARAMETERS = ["intercept", "x0", "rho", "sigma2_eps", "sigma2_e"]


def run(description: str | None, name: str, **options: Any) -> dict[tuple, list[dict[str, Any]]]:
    """The table's rows, in the order of PARAMETERS, for each model, missing share and method."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=250)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--checkpoint", default=f"output/{name}.jsonl", help="resumed if it exists; delete to rerun"
    )
    args = parser.parse_args()
    study = run_study(
        n_replications=args.replications,
        n_jobs=args.jobs,
        checkpoint=args.checkpoint,
        random_state=SEED,
        **options,
    )
    cells: dict[tuple, list[dict[str, Any]]] = {}
    for row in study.table:
        cells.setdefault((row["model"], row["missing"], row["method"]), []).append(row)
    return cells
