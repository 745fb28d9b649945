"""A study on one worker and on two, the start of the workers included."""

from sklearn_hsar.simulation import run_study

from .common import print_table, timed


def main() -> None:
    options = {"methods": "mml-p", "n_replications": 40, "progress": False, "random_state": 0}
    (one, first), (two, second) = (timed(run_study, n_jobs=jobs, **options) for jobs in (1, 2))
    same = [r["estimate"] for r in first.records] == [r["estimate"] for r in second.records]
    print_table(
        ["Fits", "One worker, s", "Two workers, s", "Speed-up", "Identical estimates"],
        [[len(first.records), f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", same]],
    )


if __name__ == "__main__":
    main()
