"""Time and memory of the defaults beside GPBoost's, in the same run."""

from argparse import Namespace

from sklearn.utils import Bunch

from . import peers, problems
from .accuracy import measure
from .harness import Table, isolated, timed

PROBLEMS = ("borehole 4,000", "kin8nm", "sdss_mgs", "jason3", "power_plant")


def time_peer(data: Bunch) -> float:
    return timed(lambda: peers.vecchia(data, to_predict=None))[0]


def run(options: Namespace) -> None:
    table = Table(options.output / "speed.csv", keys=("problem",))
    for name, data in problems.chosen(options.problems or PROBLEMS, options):
        (_, times), memory = isolated(measure, data)
        seconds, its_memory = isolated(time_peer, data)
        table.add(
            {
                "problem": name,
                "GPBoost's seconds": seconds,
                "time ratio": times["seconds"] / seconds,
                "memory ratio": memory / its_memory,
            }
        )
