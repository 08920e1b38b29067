"""Running a study: each scenario's days clear in order, while pricing spreads out."""

import json
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import xarray as xr

from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.plugin import registry
from mchp_pypsa.runtime.progress import SEPARATOR, Stage, note, report, stage
from mchp_pypsa.settlement.upgrade import must_be_cleared_again
from mchp_pypsa.settlement.variables import INPUTS, MARKET, STAGES
from mchp_pypsa.studies import identity
from mchp_pypsa.studies.days import Days
from mchp_pypsa.studies.folder import CLEARED, PRICED, Folder
from mchp_pypsa.studies.tasks import Job
from mchp_pypsa.studies.workers import Workers


@dataclass
class _Chain:
    """A scenario, and the next of its days to clear."""

    name: str
    days: Days
    day: int = 0


class Runner:
    def __init__(self, pool: Workers, job: Job, folder: Folder, total: int) -> None:
        self._pool, self._job, self._folder, self._total = pool, job, folder, total
        self._running: dict[Future[Any], Callable[[Future[Any]], None]] = {}
        self._ready: deque[_Chain] = deque()
        self._done = self._resumed = 0
        self.failures: dict[tuple[str, int], str] = {}

    def run(self, waiting: deque[str], days_of: Callable[[str], Days]) -> None:
        with stage("study", days=self._total, workers=self._pool.slots) as running:
            self._run(waiting, days_of, running)
            running.facts = {"resumed": self._resumed, "failed": len(self.failures)}

    def _run(self, waiting: deque[str], days_of: Callable[[str], Days], running: Stage) -> None:
        """Only a few jobs are ever in flight, so that memory does not grow with the study."""
        room = 2 * self._pool.slots if self._pool.remote else 1
        while waiting or self._ready or self._running:
            if (self._ready or waiting) and len(self._running) < room:
                if not self._ready:
                    self._ready.append(_Chain(waiting[0], days_of(waiting.popleft())))
                self._start(self._ready.popleft())
                continue
            for future in wait(self._running, timeout=5, return_when=FIRST_COMPLETED).done:
                self._running.pop(future)(future)
            self._report(running.seconds)
            self._pool.check()

    def _start(self, chain: _Chain) -> None:
        n = chain.days.to_clear(chain.day)
        inputs = fingerprint(n)
        window = chain.days.window(chain.day, n)
        saved = None
        if self._folder.has(chain.name, chain.day, CLEARED, inputs):
            saved = self._folder.load(chain.name, chain.day, CLEARED)
        # No table shows what a user's function adds, so that takes the market itself.
        has_rows = self._job.request.extra_functionality is not None
        if saved is None or must_be_cleared_again(saved, has_rows, bool(window and window.levels)):
            self._submit(partial(self._cleared, chain, inputs), self._job.clear, n, window)
        elif has_rows or saved.attrs.get(INPUTS) not in (None, identity.of_inputs(n, window)):
            self._submit(partial(self._compared, chain, inputs, saved), self._job.market, n, window)
        else:
            self._price(chain, inputs, saved, None)

    def _compared(self, chain: _Chain, inputs: str, saved: xr.Dataset, future: Future[Any]) -> None:
        self._pool.check()
        if future.result() != saved.attrs[MARKET]:
            raise self._folder.of_another_study(f"the market of day {chain.day} in '{chain.name}'")
        self._price(chain, inputs, saved, None)

    def _cleared(self, chain: _Chain, inputs: str, future: Future[Any]) -> None:
        if (outcome := self._outcome(chain.name, chain.day, future)) is None:
            self._folder.discard(chain.name, chain.day)
            self._done += 1
            self._move_on(chain, None)
        else:
            cleared, built = outcome
            self._folder.save(chain.name, chain.day, CLEARED, inputs, cleared)
            self._price(chain, inputs, cleared, built)

    def _price(
        self, chain: _Chain, inputs: str, cleared: xr.Dataset, built: BuiltMarket | None
    ) -> None:
        name, day = chain.name, chain.day
        if self._folder.has(name, day, PRICED, inputs):
            self._done, self._resumed = self._done + 1, self._resumed + 1
        else:
            n = chain.days.to_price(day, cleared)
            window = chain.days.window(day, n)
            then = partial(self._priced, name, day, inputs)
            self._submit(
                then,
                self._job.price,
                n,
                built,
                cleared.attrs,
                chain.days.rights_in(day),
                window and window.positions,
            )
        self._move_on(chain, cleared)

    def _priced(self, name: str, day: int, inputs: str, future: Future[Any]) -> None:
        self._done += 1
        if (result := self._outcome(name, day, future)) is None:
            return
        if "failure" in result.attrs:
            self.failures[name, day] = result.attrs["failure"]
        # A worker's own log stays with it, so its times are told here.
        seconds = json.loads(result.attrs[STAGES])
        main = {
            f"{step} (s)": float(each) for step, each in seconds.items() if SEPARATOR not in step
        }
        note(f"scenario '{name}', day {day} priced", **main)
        self._folder.save(name, day, PRICED, inputs, result)

    def _move_on(self, chain: _Chain, cleared: xr.Dataset | None) -> None:
        chain.days.move_on(chain.day, cleared)
        chain.day += 1
        if chain.day < chain.days.count:
            self._ready.append(chain)

    def _submit(self, then: Callable[[Future[Any]], None], job: Any, *arguments: Any) -> None:
        try:
            self._running[self._pool.executor.submit(job, *arguments)] = then
        except Exception:
            self._pool.check()
            raise

    def _outcome(self, name: str, day: int, future: Future[Any]) -> Any:
        try:
            return future.result()
        except Exception as error:
            self._pool.check()  # a lost cluster is no fault of the day's
            known = isinstance(error, InfeasibleError | SolverError)
            self.failures[name, day] = str(error) if known else registry.cause(error)
            return None

    def _report(self, elapsed: float) -> None:
        worked, left = self._done - self._resumed, self._total - self._done
        wait_for = timedelta(seconds=round(elapsed / worked * left)) if worked else None
        time_left = "" if wait_for is None else f", about {wait_for} left"
        report(f"{self._done} of {self._total} days done{time_left}")
