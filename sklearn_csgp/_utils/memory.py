"""Refuse an allocation that cannot fit, before making it."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

_NEGLIGIBLE = 2**26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the process can have."""


def available_bytes() -> float:
    """Free memory, within any container or address-space limit."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - used.vms)
    return float(max(0, min(room)))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise unless `n_bytes` more can be allocated."""
    if n_bytes > _NEGLIGIBLE and n_bytes > (room := available_bytes()):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{room / 1e9:,.1f} GB is available. {remedy}"
        )
