"""The memory that Linux control groups leave to this process, as in a container or a SLURM job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# By the type of the file system: the limit, the use, and the key of the reclaimable cache.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def room_in_groups(process: Path = Path("/proc/self")) -> list[int]:
    """The bytes left under each limit, from the process's own group up to the root."""
    room = []
    for kind, folder in _groups(process):
        limit, usage, cache = _FILES[kind]
        with suppress(OSError, ValueError):  # no such controller here, or the limit is "max"
            allowed, used = (int((folder / name).read_text()) for name in (limit, usage))
            room.append(allowed - used + _statistic(folder, cache))
    return room


def _statistic(folder: Path, key: str) -> int:
    with suppress(OSError):
        for line in (folder / "memory.stat").read_text().splitlines():
            if line.startswith(f"{key} "):
                return int(line.split()[1])
    return 0


def _groups(process: Path) -> Iterator[tuple[str, Path]]:
    try:
        memberships = (process / "cgroup").read_text().splitlines()
        mounts = (process / "mountinfo").read_text().splitlines()
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in mounts:
        where, _, what = (part.split() for part in line.partition(" - "))
        kind, root, mount_point = what[0], Path(where[3]), Path(where[4])
        if kind in own and (kind == "cgroup2" or "memory" in what[-1].split(",")):
            # A container may have only its own part of the tree mounted.
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            for group in (inside, *inside.parents):
                yield kind, mount_point / group
