"""Running solves side by side. HiGHS and the dynamic program release Python's lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mchp_pypsa.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")

SETTING = "MCHP_THREADS"


def thread_count() -> int:
    if setting := os.environ.get(SETTING):
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"{SETTING} must be a positive whole number, not '{setting}'.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """The results in the order of the jobs, whatever the number of threads."""
    jobs = list(jobs)
    threads = min(thread_count(), len(jobs))
    if threads < 2:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
