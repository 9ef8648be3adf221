"""The arguments of `csgp`, and how it reports errors and warnings."""

import csv
import errno
import os
import signal
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import pyarrow as pa

from ..export import to_c
from .fit import OPTIONS
from .messages import say
from .runs import open_model
from .writing import require_apart

_MOST_WARNINGS = 20
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # the exit statuses that a shell gives for those signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status, which is 1 for bad input.

    A wrong use of the arguments exits at once, with the status 2.
    """
    options, said = _parser().parse_args(arguments), set[str]()

    def warn(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said and len(said) < _MOST_WARNINGS:
            said.add(str(message))
            say(message, "warning")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = warn
            if options.command == "export":
                _export(options)
            else:
                getattr(import_module(f".{options.command}", __package__), options.command)(options)
    except BrokenPipeError:  # the reader has seen enough, and Python must not flush to it at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except FileExistsError as error:
        say(error, "error")
        return 1
    except (OSError, pa.ArrowException) as error:
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        likely = options.output if is_full else getattr(options, "table", options.output)
        file = getattr(error, "filename", None) or likely
        say(f"{file}: {getattr(error, 'strerror', None) or error}", "error")
        return 1
    except (ValueError, TypeError, MemoryError, LookupError, ImportError) as error:
        say(error, "error")
        return 1
    return 0


def run() -> NoReturn:
    """The program's entry point. SIGTERM acts as Ctrl-C does, so no half-written file is left."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.exit(main())


def _export(options: Namespace) -> None:
    require_apart([options.output, Path(options.output).with_suffix(".h")], [options.model])
    model = open_model(options.model)
    to_c(model, options.output, name=options.name, include_noise=not options.no_noise)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"{message}. See {self.prog} --help.", "error")
        sys.exit(2)


def _names(text: str) -> list[str]:
    """Split a list of names at its commas. A name that holds a comma goes in double quotes."""
    cells = next(csv.reader([text], skipinitialspace=True), [])
    return [one.strip() for one in cells if one.strip()]


def _parser() -> ArgumentParser:
    parser = _Parser(
        prog="csgp", description="Fit a Gaussian-process emulator to a table of runs, and use it."
    )
    parser.add_argument("--version", action="version", version=version("sklearn-csgp"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    names: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "NAMES"}

    def command(name: str, purpose: str, output: str, default: str | None = None) -> ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name != "fit":
            own.add_argument("model", help="a file that fit wrote")
        own.add_argument(
            "-o", "--output", default=default, required=not default, metavar="FILE", help=output
        )
        return own

    def reads_a_table(own: ArgumentParser, what: str, **how: Any) -> None:
        own.add_argument(
            "table", help=f"{what}: CSV or other text, Parquet, or - for standard input", **how
        )
        group = own.add_argument_group("for a file that cannot speak for itself")
        group.add_argument("--columns", help="its names, if it has no header", **names)
        group.add_argument(
            "--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark: . or ,"
        )
        group.add_argument("--encoding", help="if it is neither Unicode nor Western Windows")

    to_table = "CSV, or Parquet if it ends so; by default standard output"
    fit = command(
        "fit", "Fit an emulator to a table of runs, and validate it.", "the emulator to write"
    )
    reads_a_table(fit, "the runs")
    fit.add_argument(
        "--outputs",
        required=True,
        help="the columns to predict, between commas; * matches anything",
        **names,
    )
    fit.add_argument("--inputs", help="by default, all the other columns", **names)
    fit.add_argument("--ignore", help="columns to leave out, such as a run's number", **names)
    fit.add_argument("--categorical-features", help="columns of numbers that are labels", **names)
    fit.add_argument(
        "--noise-variance", metavar="NAME", help="a column with each run's known noise variance"
    )
    fit.add_argument(
        "--fidelity", metavar="NAME", help="a column with each run's level of fidelity"
    )
    fit.add_argument(
        "--classify", action="store_true", help="take the output for classes, as text always is"
    )
    fit.add_argument("--no-validation", action="store_true", help="skip the check at the end")
    group = fit.add_argument_group(
        "the estimator's options",
        "As in CompactGPRegressor, such as --degree 2 --warp false --kernel 'Matern(1.5)'. "
        "--random-state is 0 by default.",
    )
    for name in OPTIONS:
        spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        group.add_argument(*spellings, dest=name, metavar="X")

    predict = command(
        "predict", "Predict each output, with its std, for a table of points.", to_table, "-"
    )
    reads_a_table(predict, "the points", nargs="?", default="-")

    report = command(
        "report", "Write a page of validation, sensitivities and slices.", "the HTML file"
    )
    report.add_argument("--outputs", help="those to draw; by default up to four", **names)

    suggest = command("suggest", "Choose where to run the simulator next.", to_table, "-")
    suggest.add_argument("-n", type=int, default=1, help="how many runs")
    suggest.add_argument(
        "--minimize", help="outputs to make low; with no aim, it learns them all", **names
    )
    suggest.add_argument("--maximize", help="outputs to make high", **names)
    suggest.add_argument(
        "--contour", metavar="NAME=VALUE", help="find where an output crosses a value"
    )
    many: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME=LOW:HIGH"}
    suggest.add_argument(
        "--constraint", help="limits of an output; either end may be left out", **many
    )
    suggest.add_argument(
        "--bounds", help="an input's range, one value, or labels; by default as in the runs", **many
    )
    suggest.add_argument(
        "--random-state",
        type=int,
        metavar="X",
        help="0 by default; a study that follows its own aim keeps its own seed",
    )

    export = command(
        "export", "Write the emulator as a C function.", "the C file; its header goes beside it"
    )
    export.add_argument("--name", help="of the function, before _predict; by default the file's")
    for own in (predict, export):
        own.add_argument(
            "--no-noise", action="store_true", help="give the std of the function, not of a new run"
        )
    return parser
