"""Pricing a long network day by day."""

import json
import os
import tempfile
import warnings
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Integral
from pathlib import Path
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa.api.arguments import checked_request
from mchp_pypsa.api.price import KEYWORDS
from mchp_pypsa.errors import InfeasibleError, InputError, MarketWarning, SolverError, within_memory
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.formulation.network.horizon import without_period
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.later.earlier import LaterOptions, earlier_result, opened, positions_in
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.pipeline import BUILT_IN
from mchp_pypsa.plugin.hooks import Rule
from mchp_pypsa.readers.draft import NOTICES
from mchp_pypsa.settlement.upgrade import BEGUN_EARLIER, options_as_begun
from mchp_pypsa.studies import identity
from mchp_pypsa.studies import scenarios as scenario_changes
from mchp_pypsa.studies.days import Days, Labels
from mchp_pypsa.studies.folder import PRICED, Folder, saved_identity
from mchp_pypsa.studies.join import join
from mchp_pypsa.studies.runner import Runner
from mchp_pypsa.studies.tasks import Job
from mchp_pypsa.studies.workers import open_workers
from mchp_pypsa.tables.times import Times
from mchp_pypsa.zones.aggregation import ZONAL_SETTINGS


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
    """Cut a long network into market days, and price each under each rule.

    Parameters
    ----------
    n : pypsa.Network
        The market, which is not changed. Statuses, outputs and levels carry from day to day.
    horizon : int
        Snapshots in a day.
    lookahead : int
        Further snapshots that are cleared with each day, and not settled.
    rules : str, Rule or a list of them, optional
        As for `price`.
    out : path, optional
        A folder for the finished days and the joined `study.nc`. A rerun resumes from it.
    scenarios : path, dict or callable, optional
        A TOML file; or by name, settings such as `{"load": 1.1}`, networks, or functions that
        change a network; or a function that takes `n` and returns networks by name.
    workers : int, optional
        Local Dask workers, by default one a core if Dask is installed. 0 or 1 uses this process.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    **options
        The keywords of `price`, except `clear`. `time_limit` holds for clearing a day, and again
        for pricing it. With `after`, each day is a window of a later market. With `zones`, also
        those of `zonal`, which then follows each scenario.

    Returns
    -------
    xarray.Dataset
        The variables of `price`, with daily totals along `day`, and along `scenario` if there are
        several. `failure` says why a day has no result. FTRs are also settled by `month`.

    Raises
    ------
    InputError
        If an argument is wrong, something in `n` spans days, or `out` holds another study.
    InfeasibleError, SolverError
        If no day can be priced, or the cluster is lost. Finished days are kept.

    Examples
    --------
    >>> mchp.study(mchp.read("borokhov-9"), 1, rules="marginal", workers=0).sizes["day"]
    2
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
    if "clear" in options:
        raise InputError("A study does not take clear. It clears each day.")
    zoning = {}
    if options.get("zones") is not None:
        zoning = {name: options.pop(name) for name in ZONAL_SETTINGS if name in options}
    options.pop("zones", None)
    others = {name: options[name] for name in options if name not in KEYWORDS}
    request = checked_request(rules, KEYWORDS | options, others)
    n, notices = without_period(n)
    notices += n.meta.get(NOTICES, [])
    for rule, chosen in request.rules:
        if rule.name == BUILT_IN[-1] and "penalties" in chosen:
            if "penalties" not in others and (begun := options_as_begun(saved_identity(Path(out)))):
                chosen.update(begun)  # so that all its days are priced alike
                notices.append(BEGUN_EARLIER)
            options["penalties"] = chosen["penalties"]
    # With their defaults, so that a rerun can be compared.
    options = KEYWORDS | options | request.about_clearing() | {"ignore": request.model.ignore}
    options["clearing_code"] = request.clearing and request.clearing.clear
    for name in ("clear", "hubs", *(LaterOptions.__annotations__ if request.later is None else ())):
        del options[name]
    options["charging"] = request.charging and request.charging.charge
    digests = dict[str, str]()  # by scenario: of the earlier result
    options["after"] = digests if request.later else None
    changes = scenario_changes.changes(
        n,
        scenarios,
        zoning | {"branch_outages": request.model.branch_outages, "ignore": request.model.ignore},
    )
    prints = dict[str, str]()
    held = dict[str, str]()  # and of each as a later market holds it
    labels = dict[str, Labels]()
    after = opened(request.after)
    following = lru_cache(maxsize=1)(partial(request.following, after))
    if request.later:
        request = following(next(iter(changes)))[0]
    # Side payments are only billed, so a study may resume with others. But its windows keep a
    # plugin's charges of the earlier market.
    is_bound = request.later and "plugin_charge" in after
    options["side_payments"] = request.side_payments if is_bound else None

    def read_rights(changed: pypsa.Network) -> Portfolio | None:
        if request.ftrs is None:
            return None
        return request.rights(priced_buses(changed), Times(n.snapshots, n.meta))

    def days_of(name: str) -> Days:
        changed = without_period(scenario_changes.applied(n, name, changes[name]))[0]
        if prints.setdefault(name, found := fingerprint(changed)) != found:
            raise InputError(f"Scenario '{name}' differs each time that it is made. Seed it.")
        if not changed.snapshots.equals(n.snapshots):
            raise InputError(f"Scenario '{name}' must keep the network's snapshots.")
        follows = None
        if request.later:
            earlier = following(name)[1]
            follows = partial(positions_in, earlier=earlier), request.later
            as_saved = earlier_result(after, [rule.name for rule, _ in request.rules], name)
            digests[name] = identity.of_result(as_saved)
        return Days(changed, horizon, lookahead, options["ignore"], read_rights, follows)

    for name in changes:  # every mistake shows before any work is done
        notices += (days := days_of(name)).notices
        options["ftrs"] = days.rights and identity.of_rights(days.rights)
        labels[name] = days.labels()
        held[name] = fingerprint(days.network) if request.later else ""
    plugins = [(rule.price, given) for rule, given in request.rules if rule.name not in BUILT_IN]
    plugins += [(each, {}) for each in (options["clearing_code"], options["charging"]) if each]
    manifest = {
        **{"held": held, "captured": [identity.of_captured(*each) for each in plugins]},
        **{"scenarios": prints, "horizon": horizon, "lookahead": lookahead},
        "rules": {
            rule.name: rule.name in BUILT_IN or identity.of_code(rule.price)
            for rule, _ in request.rules
        },
        **{
            name: identity.of_code(value) if callable(value) else value
            for name, value in options.items()
        },
    }
    folder = Folder(Path(out), manifest)
    with open_workers(workers, scheduler) as pool:
        total = len(changes) * -(-len(n.snapshots) // horizon)
        of_a_day = replace(request, ftrs=None, hubs=None, after=None, is_checked=True)
        runner = Runner(pool, Job(horizon, of_a_day, pool.remote), folder, total)
        runner.run(deque(changes), days_of)

    for (name, day), cause in sorted(runner.failures.items()):
        notices.append(f"Scenario '{name}', day {day} failed: {' '.join(cause.split())}")
        warnings.warn(notices[-1], MarketWarning, stacklevel=2)
    if not any(folder.path.glob(f"days/*[0-9]{PRICED}")):
        kind = InfeasibleError if "infeasible" in notices[-1] else SolverError
        raise kind(f"No day of the study could be priced. {notices[-1]}")
    about = {
        "network": str(n.name),
        "options": json.dumps(manifest, default=str),
        "notices": notices,
        **Times(n.snapshots, n.meta).recorded,
    }
    return xr.open_dataset(
        join(folder, labels, n.snapshots, horizon, runner.failures, about, request)
    )
