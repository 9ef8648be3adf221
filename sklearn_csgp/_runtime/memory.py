"""Refuse an allocation that cannot fit, before making it, and keep the others cheap."""

import sys
from functools import cache

import numpy as np
import psutil

from .cgroups import room_in_groups

FLOAT_BYTES = 8.0
_NEGLIGIBLE = 2**26  # bytes; an allocation up to this size is not checked
_LARGEST_REUSED = 30 * 2**20  # bytes; glibc's mmap threshold adapts only to blocks up to 32 MiB


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the process can have."""


def available_bytes() -> float:
    """Free memory, within any control group's or address-space limit."""
    room = [psutil.virtual_memory().available, *room_in_groups()]
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - psutil.Process().memory_info().vms)
    return float(max(0, min(room)))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise unless `n_bytes` more can be allocated."""
    if n_bytes > _NEGLIGIBLE and n_bytes > (room := available_bytes()):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{room / 1e9:,.1f} GB is available. {remedy}"
        )


@cache
def reuse_freed_memory() -> None:
    """Allocate one large block and free it untouched, which raises glibc's mmap threshold.

    Until then, glibc hands each likelihood's freed matrices back to the system, and the page faults
    of getting them again take a tenth of a small fit. With other allocators this does nothing.
    """
    np.empty(_LARGEST_REUSED, np.uint8)
