"""Small PyPSA networks, and PyPSA's own optimum for them."""

import numpy as np
import pandas as pd

from jaxdrsc.inputs.pypsa.files import offline


def ring(seed=0, hours=6, rating=1e4, storage=False):
    """Four named buses with two voltages, three machines, wind, sun and two shapes of demand."""
    rng = np.random.default_rng(seed)
    with offline() as pypsa:
        n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    n.add("Bus", ["north", "east", "south", "west"], v_nom=[380, 380, 220, 380])
    ends = {"bus0": ["north", "west"], "bus1": ["east", "north"]}
    n.add("Line", ["ne", "wn"], **ends, x=[90, 140], r=2, s_nom=2 * rating, s_max_pu=0.5)
    n.add("Transformer", "es", bus0="east", bus1="south", x=0.4, s_nom=500, tap_ratio=1.05)
    tapped = {"tap_ratio": 0.97, "tap_side": 1, "phase_shift": 2.0}
    n.add("Transformer", "sw", bus0="south", bus1="west", x=0.5, s_nom=400, **tapped)
    n.add("Load", "town", bus="east", p_set=rng.uniform(90, 220, hours))
    n.add("Load", "works", bus="south", p_set=rng.uniform(40, 150, hours))
    for name, bus, size, price in (("coal", "north", 260, 20), ("CCGT", "south", 150, 45)):
        is_on = rng.random() < 0.5
        n.add(
            "Generator",
            name,
            bus=bus,
            carrier=name,
            p_nom=size,
            committable=True,
            marginal_cost=price,
            p_min_pu=0.25,
            stand_by_cost=rng.uniform(100, 900),
            start_up_cost=rng.uniform(0, 900),
            shut_down_cost=rng.uniform(0, 200),
            min_up_time=rng.integers(4),
            min_down_time=rng.integers(4),
            up_time_before=is_on * rng.integers(1, 3),
            down_time_before=(not is_on) * rng.integers(3),
            ramp_limit_up=0.3,
            ramp_limit_down=0.4,
            ramp_limit_start_up=rng.uniform(0.25, 0.55),
            ramp_limit_shut_down=rng.uniform(0.25, 0.65),
            p_init=0.4 * size if is_on and rng.random() < 0.5 else np.nan,
        )
    n.add("Generator", "peaker", bus="east", carrier="OCGT", p_nom=400, marginal_cost=150)
    n.add("Generator", "wind", bus="west", carrier="onwind", p_nom=300, p_max_pu=rng.random(hours))
    n.add("Generator", "sun", bus="south", carrier="solar", p_nom=60, p_max_pu=rng.random(hours))
    if storage:
        n.add(
            "StorageUnit",
            "battery",
            bus="east",
            p_nom=60,
            p_min_pu=-0.7,
            max_hours=2,
            efficiency_store=0.9,
            efficiency_dispatch=0.85,
            state_of_charge_initial=30,
            marginal_cost=2,
        )
    return n


def optimum(n, extra=None):
    """The cost per hour."""
    with offline():
        status, _ = n.optimize(
            extra_functionality=extra, mip_rel_gap=1e-7, output_flag=False, io_api="direct"
        )
    assert status == "ok"
    return n.objective / len(n.snapshots)
