"""Running solves side by side. HiGHS and the dynamic program release Python's lock."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Event
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from mchp_pypsa.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")

SETTING = "MCHP_THREADS"
SIDE_BY_SIDE = 2  # solves whose answers are used together. Fixed, so that threads change no result.


_alone = ContextVar("alone", default=False)


@contextmanager
def single_threaded() -> Iterator[None]:
    """For work that already runs beside other work, one job to a core."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@contextmanager
def repeatable_sums() -> Iterator[None]:
    """BLAS shares a long sum out over its threads, and so rounds it differently for each count.

    The last digit can turn a search. Also works as a decorator.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It loads a BLAS of its own.

    return ThreadpoolController()


def thread_count() -> int:
    if _alone.get():
        return 1
    if setting := os.environ.get(SETTING):
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"{SETTING} must be a positive whole number, not '{setting}'.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def running_ahead(step: Callable[[Event], Result], count: int) -> Iterator[Iterator[Result]]:
    """The results of `count` calls, one after another. A spare core finds them before they are due.

    The event tells a step that nobody will ask for its result, so that it can end early.
    """
    unwanted, context = Event(), copy_context()
    # A thread even on one core, since a result may be asked for within a solver's callback.
    pool = ThreadPoolExecutor(1)
    futures: Iterable[Future[Result]] = (
        pool.submit(context.run, step, unwanted) for _ in range(count)
    )
    if thread_count() > 1:
        futures = list(futures)
    try:
        yield (future.result() for future in futures)
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)


def in_parallel(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """The results in the order of the jobs, whatever the number of threads."""
    jobs = list(jobs)
    threads = min(thread_count(), len(jobs))
    if threads < 2:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(threads)
    try:
        context = copy_context()  # which holds the time limit
        return list(pool.map(lambda job: context.copy().run(work, job), jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
