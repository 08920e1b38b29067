"""Markets with slow units and identical quick ones, for the tests of clearing."""

import numpy as np
from helpers import one_bus, unit


def slow_unit(rng, count):
    ramps = {f"ramp_limit_{way}": rng.uniform(0.08, 0.3, count) for way in ("up", "down")}
    ramps |= {f"ramp_limit_{way}": rng.uniform(0.3, 0.5) for way in ("start_up", "shut_down")}
    more = {"min_up_time": rng.integers(1, 7), "p_max_pu": rng.uniform(0.6, 1, count)}
    before = {"up_time_before": 2, "p_init": 40} if rng.random() < 0.3 else {}
    return unit(100, rng.uniform(10, 30), 300, least=30, **ramps, **more) | before


def with_fleets(seed, count=8):
    """Slow units of one size, and two fleets of quick ones, some of which start and stop low."""
    rng = np.random.default_rng(seed)
    units = {f"slow {k}": slow_unit(rng, count) for k in range(3)}
    for size in (20, 45):
        terms = {"min_up_time": rng.integers(1, 4), "min_down_time": rng.integers(1, 3)}
        terms |= dict.fromkeys(
            ("ramp_limit_start_up", "ramp_limit_shut_down"), rng.choice([0.5, 1])
        )
        quick = unit(size, rng.uniform(30, 50), 90, size / 2, stand_by_cost=40, **terms)
        units |= {f"quick {size} {k}": quick for k in range(3)}
    spill = {"p_nom": 300, "sign": -1, "marginal_cost": 5}
    dear = {"p_nom": 400, "marginal_cost": 300}
    return one_bus(count, rng.uniform(80, 330, count), **units, spill=spill, dear=dear)
