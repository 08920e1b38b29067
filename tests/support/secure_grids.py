"""Small secure grids, and their limits after outages written out from PyPSA's own factors."""

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr


def meshed(seed, *features, snapshots=3, units=6):
    """A ring with chords, a unit behind a weak line, and dear backstops that keep it feasible."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(range(snapshots))
    rings = [[f"a{k}" for k in range(6)]] + [[f"b{k}" for k in range(3)]] * ("islands" in features)
    buses = [bus for ring in rings for bus in ring]
    n.add("Bus", [*buses, "pocket"])
    ends = [pair for ring in rings for pair in zip(ring, np.roll(ring, 1))]
    ends += [("a0", "a3"), ("a1", "a4"), ("a1", "a4"), ("pocket", "a2")]
    count = len(ends)
    n.add(
        "Line",
        [f"l{k}" for k in range(count)],
        **dict(zip(("bus0", "bus1"), np.transpose(ends))),
        x=rng.uniform(0.05, 0.3, count),
        r=rng.uniform(1e-4, 3e-4, count),
        s_nom=rng.uniform(35, 70, count),
    )
    if "overflow" in features:
        n.lines["overflow_cost"] = rng.uniform(5, 60, count)
        n.lines["s_nom_emergency"] = n.lines.s_nom * rng.uniform(0.9, 1.2, count)
    if "islands" in features:
        n.add("Link", "tie", bus0="a5", bus1="b0", p_nom=30, p_min_pu=-1)
    if "shifter" in features:
        n.add("Transformer", "t", bus0="a2", bus1="a5", x=8, s_nom=50, phase_shift=60)
    loads = pd.DataFrame(rng.uniform(10, 60, (snapshots, len(buses))), n.snapshots, buses)
    n.add("Load", buses, bus=buses, p_set=loads)
    n.add("Generator", buses, suffix=" backstop", bus=buses, p_nom=80, marginal_cost=150)
    n.add(
        "Generator",
        [f"g{k}" for k in range(units)],
        bus=["pocket", *rng.choice(buses, units - 1)],
        committable=True,
        p_nom=rng.uniform(70, 140, units),
        p_min_pu=rng.uniform(0.3, 0.6, units),
        marginal_cost=np.sort(rng.uniform(10, 60, units)),
        marginal_cost_quadratic=0.02 * ("quadratic" in features),
        start_up_cost=rng.uniform(100, 900, units),
        up_time_before=0,
    )
    if "bids" in features:
        bids = {"sign": -1, "p_nom": 30, "marginal_cost": -rng.uniform(30, 70, 2)}
        n.add("Generator", ["d0", "d1"], bus=["a0", "a4"], **bids)
    return n


def written_out(n, snapshots):
    """An `extra_functionality` with a row for each branch after each outage."""
    model, twin = n.model, pypsa.Network()
    twin.add("Bus", n.buses.index)
    for kind, columns in (("Line", ["x"]), ("Transformer", ["x", "s_nom"])):
        table = n.c[kind].static[["bus0", "bus1", *columns]]
        twin.add(kind, table.index, **table)
    twin.determine_network_topology()

    def labels(branch, what):
        name, none = f"{branch[0]}-{what}", np.full(len(snapshots), -1)
        return model[name].labels.sel(name=branch[1]).values if name in model.variables else none

    rows = []
    for island in twin.sub_networks.obj:
        with np.errstate(all="ignore"):
            island.calculate_BODF()
        branches = island.branches_i()
        flows = [labels(branch, "s") for branch in branches]
        for k, (kind, name) in enumerate(branches):
            rating = (
                n.c[kind].static.loc[name].reindex(["s_nom_emergency", "s_nom"]).dropna().iloc[0]
            )
            taken = [labels((kind, name), what) for what in ("loss", "overflow")]
            for j, lost in enumerate(branches):
                if j != k and twin.c[lost[0]].static.bus0[lost[1]] != "pocket":
                    for side in (1, -1):
                        factors = [side, side * round(island.BODF[k, j], 12), 1, -1]
                        rows.append((factors, [flows[k], flows[j], *taken], rating))
    factors, variables, ratings = map(np.array, zip(*rows))
    terms = {
        "coeffs": (("row", "_term"), factors),
        "vars": (("row", "_term", "snapshot"), variables),
    }
    axes = {"row": np.arange(len(rows)), "snapshot": snapshots}
    left = linopy.LinearExpression(xr.broadcast(xr.Dataset(terms, axes))[0], model)
    model.add_constraints(left <= xr.DataArray(ratings, {"row": axes["row"]}), name="written-out")
