"""Running a study: each scenario's days clear in order, while pricing spreads out."""

import hashlib
import inspect
import json
import os
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa import api, registry
from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import InfeasibleError, InputError, MarketWarning, SolverError, within_memory
from mchp_pypsa.formats.draft import NOTICES
from mchp_pypsa.formulation.fingerprint import fingerprint
from mchp_pypsa.hookspecs import Rule
from mchp_pypsa.opening import check_number, model_options, start_clock
from mchp_pypsa.options import declared
from mchp_pypsa.studies import scenarios as scenario_changes
from mchp_pypsa.studies.days import Days
from mchp_pypsa.studies.folder import CLEARED, PRICED, Folder
from mchp_pypsa.studies.join import join
from mchp_pypsa.studies.tasks import Job
from mchp_pypsa.studies.workers import Workers, open_workers


@within_memory()
def study(
    n: pypsa.Network,
    horizon: int = 24,
    lookahead: int = 0,
    rules: Iterable[str | Rule] | str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    scenarios: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Price a long network in days of `horizon` snapshots, each cleared with `lookahead` more.

    Finished days are saved in the folder `out`, from which a rerun resumes. Other keywords are
    those of `price`, and `time_limit` holds for clearing a day and again for pricing it.
    """
    if out is None:
        with tempfile.TemporaryDirectory(prefix="mchp-study-") as scratch:
            where = {"scenarios": scenarios, "workers": workers, "scheduler": scheduler}
            with study(n, horizon, lookahead, rules, scratch, **where, **options) as result:
                return result.load()
    for name, value, least in (
        ("horizon", horizon, 1),
        ("lookahead", lookahead, 0),
        ("workers", workers or 0, 0),
    ):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    chosen, options = _checked(rules, options)
    changes = scenario_changes.changes(n, scenarios)
    prints, notices = dict[str, str](), list(n.meta.get(NOTICES, []))

    def days_of(name: str) -> Days:
        changed = scenario_changes.applied(n, name, changes[name])
        if prints.setdefault(name, found := fingerprint(changed)) != found:
            raise InputError(f"Scenario '{name}' differs each time that it is made. Seed it.")
        if not changed.snapshots.equals(n.snapshots):
            raise InputError(f"Scenario '{name}' must keep the network's snapshots.")
        return Days(changed, horizon, lookahead, options["ignore"])

    for name in changes:  # every mistake shows before any work is done
        notices += days_of(name).notices
    identity = {
        **{"scenarios": prints, "horizon": horizon, "lookahead": lookahead},
        "rules": {rule.name: rule.name in api.BUILT_IN or _code(rule.price) for rule in chosen},
        **{name: _code(value) if callable(value) else value for name, value in options.items()},
    }
    folder = Folder(Path(out), identity)
    with open_workers(workers, scheduler) as pool:
        named: list[str | Rule] = [
            rule.name if rule.name in api.BUILT_IN else rule for rule in chosen
        ]
        total = len(changes) * -(-len(n.snapshots) // horizon)
        runner = _Runner(pool, Job(horizon, named, options, pool.remote), folder, total)
        runner.run(deque(changes), days_of)

    for (name, day), cause in sorted(runner.failures.items()):
        notices.append(f"Scenario '{name}', day {day} failed: {' '.join(cause.split())}")
        warnings.warn(notices[-1], MarketWarning, stacklevel=2)
    if not any(folder.path.glob(f"days/*[0-9]{PRICED}")):
        kind = InfeasibleError if "infeasible" in notices[-1] else SolverError
        raise kind(f"No day of the study could be priced. {notices[-1]}")
    about = {
        "network": str(n.name),
        "options": json.dumps(identity, default=str),
        "notices": notices,
    }
    return xr.open_dataset(
        join(folder, list(changes), n.snapshots, horizon, runner.failures, about)
    )


def _checked(rules: Any, options: dict[str, Any]) -> tuple[list[Rule], dict[str, Any]]:
    """The rules, and the options with their defaults, so that a rerun can be compared."""
    for name in ("ftrs", "hubs", "clear"):
        if name in options:
            raise InputError(f"A study does not take {name}. Price single days with it instead.")
    defaults = {name: each.default for name, each in declared(api.price).items()}
    options = {
        name: defaults[name] for name in defaults if name not in ("ftrs", "hubs", "clear")
    } | options
    check_number("mip_gap", options["mip_gap"], "from 0 to 1", 0, 1)
    start_clock(options["time_limit"])
    options["ignore"] = model_options(ignore=options["ignore"]).ignore
    others = {name: value for name, value in options.items() if name not in defaults}
    fixed = {name: options[name] for name in ("sets", "stay_out")}
    chosen = api.chosen_rules(api.BUILT_IN if rules is None else rules, others, fixed)
    return [rule for rule, _ in chosen], options


def _code(function: Callable[..., Any]) -> str:
    try:
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)


@dataclass
class _Chain:
    """A scenario, and the next of its days to clear."""

    name: str
    days: Days
    day: int = 0


class _Runner:
    def __init__(self, pool: Workers, job: Job, folder: Folder, total: int) -> None:
        self._pool, self._job, self._folder, self._total = pool, job, folder, total
        self._running: dict[Future[xr.Dataset], Callable[[Future[xr.Dataset]], None]] = {}
        self._ready: deque[_Chain] = deque()
        self._clock, self._done, self._resumed = Clock(task="study"), 0, 0
        self.failures: dict[tuple[str, int], str] = {}

    def run(self, waiting: deque[str], days_of: Callable[[str], Days]) -> None:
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
            self._report()
            self._pool.check()

    def _start(self, chain: _Chain) -> None:
        n = chain.days.to_clear(chain.day)
        inputs = fingerprint(n)
        if self._folder.has(chain.name, chain.day, CLEARED, inputs):
            self._price(chain, inputs, self._folder.load(chain.name, chain.day, CLEARED))
        else:
            self._submit(self._job.clear, n, partial(self._cleared, chain, inputs))

    def _cleared(self, chain: _Chain, inputs: str, future: Future[xr.Dataset]) -> None:
        if (cleared := self._outcome(chain.name, chain.day, future)) is None:
            self._folder.discard(chain.name, chain.day)
            self._done += 1
            self._move_on(chain, None)
        else:
            self._folder.save(chain.name, chain.day, CLEARED, inputs, cleared)
            self._price(chain, inputs, cleared)

    def _price(self, chain: _Chain, inputs: str, cleared: xr.Dataset) -> None:
        name, day = chain.name, chain.day
        if self._folder.has(name, day, PRICED, inputs):
            self._done, self._resumed = self._done + 1, self._resumed + 1
        else:
            n = chain.days.to_price(day, cleared)
            self._submit(
                self._job.price, n, partial(self._priced, name, day, inputs, cleared.attrs)
            )
        self._move_on(chain, cleared)

    def _priced(
        self,
        name: str,
        day: int,
        inputs: str,
        clearing: dict[str, float],
        future: Future[xr.Dataset],
    ) -> None:
        self._done += 1
        if (result := self._outcome(name, day, future)) is None:
            return
        if "failure" in result.attrs:
            self.failures[name, day] = result.attrs["failure"]
        bound, cost = result["total_cost_lower_bound"], float(result["total_cost"])
        if abs(clearing["total_cost"] - cost) <= 1e-9 * abs(cost):  # no look-ahead
            bound.values = bound.values.clip(min(clearing["total_cost_lower_bound"], cost))
        self._folder.save(name, day, PRICED, inputs, result)

    def _move_on(self, chain: _Chain, cleared: xr.Dataset | None) -> None:
        chain.days.move_on(chain.day, cleared)
        chain.day += 1
        if chain.day < chain.days.count:
            self._ready.append(chain)

    def _submit(
        self, job: Any, n: pypsa.Network, then: Callable[[Future[xr.Dataset]], None]
    ) -> None:
        try:
            self._running[self._pool.executor.submit(job, n)] = then
        except Exception:
            self._pool.check()
            raise

    def _outcome(self, name: str, day: int, future: Future[xr.Dataset]) -> xr.Dataset | None:
        try:
            return future.result()
        except Exception as error:
            self._pool.check()  # a lost cluster is no fault of the day's
            known = isinstance(error, InfeasibleError | SolverError)
            self.failures[name, day] = str(error) if known else registry.cause(error)
            return None

    def _report(self) -> None:
        worked, left = self._done - self._resumed, self._total - self._done
        wait_for = timedelta(seconds=round(self._clock.elapsed / worked * left)) if worked else None
        time_left = "" if wait_for is None else f", about {wait_for} left"
        self._clock.report(f"{self._done} of {self._total} days done{time_left}")
