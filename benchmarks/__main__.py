"""Run benchmarks, and write their tables and pictures where the manual reads them."""

import argparse
from importlib import import_module
from pathlib import Path

BENCHMARKS = ("likelihood", "sampler", "accuracy", "costs", "scale", "calibration")
STUDIES = ("paper.figure1", "paper.simulation", "paper.galaxies")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = ", ".join(BENCHMARKS + STUDIES)
    parser.add_argument("names", nargs="*", help=f"any of {names}; by default all but the paper's")
    parser.add_argument(
        "--data-dir",
        type=Path,
        help="holds kin40k.npz, power_plant.npz and modis_temperature.npz (see "
        "benchmarks/problems.py for their sources); without it they are skipped",
    )
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs/results")
    parser.add_argument(
        "--replications",
        type=int,
        help="for calibration and paper.simulation; the paper's study has 100",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {*BENCHMARKS, *STUDIES}:
        parser.error(f"unknown names {sorted(unknown)}; choose from {names}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or BENCHMARKS:
        import_module(f"benchmarks.{name}").run(options)


if __name__ == "__main__":
    main()
