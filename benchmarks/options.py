"""How often 95% intervals hold with weights, repeats, REML and Student's t error.

250 replications on a 30 x 30 lattice with half missing, and otherwise the design of the paper.
"""

from collections.abc import Iterator

from sklearn_hsar.simulation import run_study

from .common import NAMES, print_table
from .design import SEED

OPTIONS = {
    "sample_weight": {"weight_spread": 1.0},
    "Repeats": {"repeats": 0.5},
    "REML": {"criterion": "reml"},
    "error_df=4": {"error_df": 4},
}


def rows() -> Iterator[list[str]]:
    for title, options in OPTIONS.items():
        table = run_study(
            size=30,
            missing=0.5,
            methods="mml-p",
            intervals=["wald", "prediction"],
            progress=False,
            n_jobs=-1,
            random_state=SEED,
            **options,
        ).table
        for kind, name in NAMES.items():
            own = [row for row in table if row["model"] == kind]
            shares = [row["coverage_wald"] for row in own[:2]] + [own[0]["coverage_prediction"]]
            means = [f"{row['mean']:.2f}" for row in own[2:]]
            yield [title, name, *(f"{x:.1%}" for x in shares), *means, own[0]["n_unconverged"]]


if __name__ == "__main__":
    header = ["Option", "Model", "Intercept", "Slope", "New observations"]
    print_table([*header, "Mean rho", "sigma2_eps", "sigma2_e", "Unconverged"], rows())
