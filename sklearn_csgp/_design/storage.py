"""A study's saved form, and the file that it keeps up to date.

Only the setup and the runs are saved. The emulators are fitted anew after loading.
"""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from .._emulator import archive
from ..regressor import CompactGPRegressor
from .aim import Aim
from .history import History
from .setup import Setup
from .space import Dimension, Space

# The fields of `Setup`, `Space`, `Dimension`, `Aim` and `History` are the format. If they change,
# raise this number, and convert older files in `from_plain`.
FORMAT = 1


def as_plain(setup: Setup, history: History) -> dict[str, Any]:
    """The study as plain data. The estimator is left as None, for the caller to fill in."""
    plain = {"space": asdict(setup.space), "aim": asdict(setup.aim), "history": asdict(history)}
    return {"study": FORMAT, **vars(setup), **plain, "estimator": None}


def from_plain(saved: dict[str, Any]) -> tuple[Setup, History]:
    if saved["study"] > FORMAT:
        raise archive.NewerFormatError(
            f"This study was saved in format {saved['study']}, which is newer than format {FORMAT} "
            "that this sklearn-csgp reads. Upgrade sklearn-csgp to open it."
        )
    space, estimator = saved["space"], saved["estimator"]
    setup = Setup(
        Space(tuple(Dimension(**one) for one in space["dimensions"]), space["names"]),
        Aim(**saved["aim"]),
        CompactGPRegressor(**estimator) if isinstance(estimator, dict) else estimator,
        *(saved[name] for name in ("noisy", "n_initial", "seed")),
    )
    return setup, History(**saved["history"])


class StudyFile:
    """A study's file. It refuses to overwrite what another program has written meanwhile."""

    def __init__(self, path: Any) -> None:
        self._path = Path(os.path.realpath(os.fsdecode(path)))
        self._stamp = self._current_stamp()

    @classmethod
    def new(cls, path: Any) -> Self:
        if os.path.lexists(path):
            raise FileExistsError(
                f"{path} exists, and may hold finished runs. Resume it with sklearn_csgp.load, or "
                "choose another path."
            )
        return cls(path)

    def is_at(self, path: Any) -> bool:
        return self._path == Path(os.path.realpath(os.fsdecode(path)))

    def write(self, setup: Setup, history: History) -> None:
        if type(setup.template()) is not CompactGPRegressor:
            raise TypeError(
                f"A study's file holds no code, and so no {type(setup.estimator).__name__}. Give a "
                "plain CompactGPRegressor as its estimator, or use pickle."
            )
        if self._current_stamp() not in (None, self._stamp):
            raise OSError(
                f"Another study has written to {self._path} meanwhile, and its runs would be lost. "
                "This study still holds its own: save it to another path."
            )
        arguments = setup.estimator and setup.estimator.get_params(deep=False)
        try:
            archive.write(self._path, as_plain(setup, history) | {"estimator": arguments})
        finally:  # Ctrl-C may come just after the file was replaced
            self._stamp = self._current_stamp()

    def _current_stamp(self) -> tuple[int, int] | None:
        """The file's inode and time, if it exists. Each write replaces the file with a new one."""
        found = self._path.stat() if self._path.exists() else None
        return found and (found.st_ino, found.st_mtime_ns)
