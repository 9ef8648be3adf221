"""Run benchmarks, and write their tables and pictures where the manual reads them."""

import argparse
from importlib import import_module
from pathlib import Path

BENCHMARKS = (
    "likelihood",
    "vecchia",
    "cluster",
    "sampler",
    "accuracy",
    "suite",
    "variances",
    "small",
    "few_runs",
    "rim",
    "many_inputs",
    "more_runs",
    "fields",
    "tables",
    "discrete",
    "everyday",
    "speed",
    "costs",
    "scale",
    "calibration",
    "inverse",
    "biased",
    "reliability",
    "sequential",
    "study",
    "outside",
)
ON_REQUEST = (
    "peer_scores",
    "paper.figure1",
    "paper.simulation",
    "paper.galaxies",
    "paper.accuracy",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = ", ".join(BENCHMARKS + ON_REQUEST)
    parser.add_argument(
        "names", nargs="*", help=f"any of {names}; by default all before peer_scores"
    )
    parser.add_argument(
        "--data-dir",
        type=Path,
        help="holds the real data that benchmarks/problems.py lists; without it they are skipped",
    )
    parser.add_argument(
        "--problems",
        nargs="+",
        help="redo only these rows: problems, or the settings of suite, or the sizes of scale",
    )
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs/results")
    parser.add_argument(
        "--replications",
        type=int,
        help="for suite, small, calibration, biased, reliability and paper.simulation;"
        " the paper's study has 100",
    )
    parser.add_argument(
        "--first-seed",
        type=int,
        default=3000,
        help="of the problems in small, rim, many_inputs, discrete, biased and reliability",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {*BENCHMARKS, *ON_REQUEST}:
        parser.error(f"unknown names {sorted(unknown)}; choose from {names}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or BENCHMARKS:
        import_module(f"benchmarks.{name}").run(options)


if __name__ == "__main__":
    main()
