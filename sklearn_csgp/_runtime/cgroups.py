"""The memory that Linux control groups leave to this process, as in a container or a SLURM job."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# For each version of control groups: the files of the limit and the usage, and the prefix of the
# page cache's keys in memory.stat.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_PAGE_CACHE = ("active_file", "inactive_file")  # the kernel gives up both before it refuses memory


def room_in_groups(process: Path = Path("/proc/self")) -> list[int]:
    """The bytes left under each limit, from the process's own control group up to the root."""
    room = []
    for kind, folder in _groups(process):
        limit, usage, prefix = _FILES[kind]
        with suppress(OSError, ValueError):  # no such controller here, or the limit is "max"
            allowed, used = (int((folder / name).read_text()) for name in (limit, usage))
            cache = sum(_statistic(folder, prefix + key) for key in _PAGE_CACHE)
            room.append(allowed - used + cache)
    return room


def _statistic(folder: Path, key: str) -> int:
    with suppress(OSError):
        for line in (folder / "memory.stat").read_text().splitlines():
            if line.startswith(f"{key} "):
                return int(line.split()[1])
    return 0


def _groups(process: Path) -> Iterator[tuple[str, Path]]:
    """Yield the type and the folder of the process's memory control groups and their ancestors."""
    try:
        memberships, mounts = (_lines(process / name) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in mounts:
        where, _, what = (part.split(" ") for part in line.partition(" - "))
        kind, root, mount_point = what[0], _unescaped(where[3]), _unescaped(where[4])
        if kind in own and (kind == "cgroup2" or "memory" in what[-1].split(",")):
            # A container may have only its own part of the tree mounted.
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            for group in (inside, *inside.parents):
                yield kind, mount_point / group


def _lines(file: Path) -> list[str]:
    """Read a file's lines, whose paths may be in any encoding."""
    return [os.fsdecode(line) for line in file.read_bytes().split(b"\n") if line]


def _unescaped(path: str) -> Path:
    """Decode a path from mountinfo, which writes spaces and the like as octal codes."""
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))
