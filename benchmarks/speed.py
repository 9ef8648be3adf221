"""Time and memory of the defaults beside GPBoost's, in the same run."""

import multiprocessing
from argparse import Namespace

from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor

from . import peers, problems
from .accuracy import measure
from .harness import Table, isolated, load_compiled_code, timed

FEWEST_ROWS = 4000
MOST_SECONDS, MOST_MULTIPLE, START_UP = 600, 5, 3  # GPBoost is stopped at either limit


def time_peer(data: Bunch) -> float:
    return timed(lambda: peers.vecchia(data, to_predict=None))[0]


def two_chains(data: Bunch) -> tuple[float, str]:
    load_compiled_code()
    model = CompactGPRegressor(n_chains=2, random_state=0)
    seconds = timed(lambda: model.fit(data.X_train, data.y_train).predict(data.X_test, True))[0]
    found = model.diagnostics_
    return seconds, f"ESS {found.ess.min():.0f}, R-hat {found.r_hat.max():.2f}"


def run(options: Namespace) -> None:
    table = Table(options.output / "speed.csv", keys=("problem",))

    def report(
        name: str, own: float, memory: float, theirs: float, its_memory: float, note: str = ""
    ) -> None:
        table.add(
            {
                "problem": name,
                "seconds": own,
                "GPBoost's seconds": theirs if its_memory else f"over {theirs:.0f}",
                "time ratio": own / theirs if its_memory else f"under {own / theirs:.2f}",
                "memory ratio": memory / its_memory if its_memory else "",
                "worst parameter": note,
            }
        )

    for name, data in problems.chosen(problems.ORDERS, options):
        if len(data.y_train) < FEWEST_ROWS:
            continue
        (_, times), memory = isolated(measure, data)
        limit = min(MOST_SECONDS, MOST_MULTIPLE * times["seconds"])
        try:
            theirs = isolated(time_peer, data, patience=limit + START_UP)
        except multiprocessing.TimeoutError:
            theirs = limit, 0.0
        report(name, times["seconds"], memory, *theirs)
        if name == "galaxies":
            (seconds, convergence), memory = isolated(two_chains, data)
            report("galaxies, two chains", seconds, memory, *theirs, note=convergence)
