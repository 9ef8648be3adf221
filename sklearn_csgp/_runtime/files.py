"""Write a file atomically: as a draft in the same folder, which is renamed once it is whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO
from uuid import uuid4


@contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only if the block ends without an exception."""
    target = Path(os.path.realpath(os.fsdecode(path)))
    if not os.path.basename(os.fsdecode(path)):
        raise IsADirectoryError(f"{path} names a folder. Add the name of a file.")
    draft = target.with_name(f".{uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:  # the user knows nothing of the draft's name
        if error.filename not in (None, str(draft), draft):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()
