"""Refusing a market that cannot fit in memory, before any time goes into it."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pypsa

from mchp_pypsa.errors import OutOfMemoryError
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE

# Both are below what any market was seen to take, so that none is refused in vain.
COLUMN_BYTES = 1000
FACTOR_BYTES = 12  # for each rated branch and outage
# A container's limit and use, in the two versions of Linux's control groups.
CONTAINERS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def least_columns(n: pypsa.Network) -> int:
    """The model has at least this many variables."""
    kinds = ("Generator", "Store", "StorageUnit", *CONTROLLABLE, *PASSIVE)
    tables = [attributes.active(n, kind) for kind in kinds]
    committable = sum(attributes.flag(table, "committable").sum() for table in tables)
    return len(n.snapshots) * int(sum(map(len, tables)) + 3 * committable)


def check_model_fits(n: pypsa.Network) -> None:
    columns = least_columns(n)
    _check(
        COLUMN_BYTES * columns,
        f"Its {len(n.snapshots):,} snapshots make {columns:,} variables",
        "Take fewer snapshots at a time, as a study does",
    )


def check_factors_fit(rated: int, outages: int) -> None:
    _check(
        FACTOR_BYTES * rated * outages,
        f"It has {rated:,} rated branches and {outages:,} outages",
        "Name fewer outages",
    )


def _check(needed: float, cause: str, advice: str) -> None:
    if needed > (free := free_memory()):
        raise OutOfMemoryError(
            f"The market is too large for memory. {cause}, which need at least "
            f"{needed / 2**30:,.1f} GB, and {free / 2**30:,.1f} GB is free. {advice}, or use a "
            "machine with more memory."
        )


def free_memory() -> float:
    """Bytes, within any limit on the process or its container."""
    free = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        free.append(np.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms)
    for most, statistics, used in CONTAINERS:
        with suppress(OSError, ValueError, KeyError):  # no such limit
            use = dict(line.split() for line in Path(statistics).read_text().splitlines())
            free.append(int(Path(most).read_text()) - int(use[used]))
    return max(min(free), 0)
