"""Sources and scans for the small study."""

import numpy as np

from jaxdrsc.dynamics.device import SetPoint, TunedModel, behind_step_up, linearised
from jaxdrsc.dynamics.forming import FORMING
from jaxdrsc.dynamics.gains import DROOP
from jaxdrsc.dynamics.loop import impedance, line, turned
from jaxdrsc.dynamics.machine import MACHINE
from jaxdrsc.study.machines import completed
from tests.support.systems import changed

WITHSTAND = {"stability.index": "withstand", "stability.converter": "damped"}
DROOP_C = {"kind": "gfm", "converter": "droop", "rating_mva": 120}
WITH_DROOP = changed(C=DROOP_C)


def machine(x=0.25, inertia_s=4.0, **data):
    connection = {"inertia_s": inertia_s, "frequency_hz": 50.0, "x_step_up_pu": x}
    return TunedModel(MACHINE, completed({"xd2_pu": x, **data}) | connection)


def droop(x=0.3):
    return TunedModel(FORMING, DROOP | {"frequency_hz": 50.0, "x_step_up_pu": x})


def scan_keys(frame, folder, name="vendor", **keys):
    frame.to_csv(folder / f"{name}.csv", index=False)
    return {f"converters.{name}": {"scan": str(folder / f"{name}.csv"), "scan_error": 0.01, **keys}}


def margin_on_the_whole_network(plants):
    """Nyquist's gain margin at an AC flow, with nothing reduced.

    Every branch, charging and shunt has its own admittance at each frequency, and a load is a
    resistor in series with an inductor. Only the devices' own impedances are the product's.
    """
    study, flow, network = plants.study, plants.flow, plants.study.network
    hertz, ac, base = np.geomspace(2, 40, 400), network.ac, network.base_mva
    load = flow.load_mva / base / np.abs(flow.voltage_pu) ** 2
    share = study.settings.stability.constant_power_share or 0.0

    def at_speed(w):
        y = np.diag(ac.shunt_mva.real + 1j * w * ac.shunt_mva.imag) / base
        for (f, t), r, x, b, tap in zip(
            network.end_rows, ac.r_pu, network.x_pu, ac.charging_pu, network.tap, strict=True
        ):
            series, half = 1 / (r + 1j * w * x), 0.5j * w * b
            ends = [[(series + half) / tap**2, -series / tap], [-series / tap, series + half]]
            y[np.ix_([f, t], [f, t])] += ends
        for node in np.flatnonzero(load):
            z = 1 / load[node].conj()
            y[node, node] += 1 / (z.real + 1j * w * z.imag)
        return y

    up, down = (np.array([at_speed(1 + sign * f / 50) for f in hertz]) for sign in (1, -1))
    grid = np.kron((up + down.conj()) / 2, np.eye(2))
    grid += np.kron((up - down.conj()) / 2j, [[0, -1], [1, 0]])
    drawn = np.zeros_like(grid)

    def add(matrix, node, admittance):
        turn = flow.voltage_pu[node] / abs(flow.voltage_pu[node])
        matrix[:, 2 * node : 2 * node + 2, 2 * node : 2 * node + 2] += turned(admittance, turn)

    def admittance(tuning, size_mva, unit):
        node, x = network.node_of(unit.bus), tuning.gains["x_step_up_pu"]
        output = flow.output_mva[study.units.index(unit)] / size_mva
        power, voltage = behind_step_up(output, abs(flow.voltage_pu[node]), x)
        (linear,) = linearised(tuning, SetPoint(power.real, power.imag, abs(voltage)))
        own = turned(impedance(linear, hertz), voltage / abs(voltage)) + x * line(hertz, 50.0)
        return node, np.linalg.inv(own) * size_mva / base

    for unit, model, online in zip(
        study.sources, study.source_models, plants.point.online, strict=True
    ):
        if online and model:
            add(grid, *admittance(model.tuning, model.rating_mva, unit))
        elif online:
            add(grid, network.node_of(unit.bus), np.linalg.inv(unit.x_pu * line(hertz, 50.0)))
    lag = 1 / (1 + 2j * np.pi * hertz * (study.settings.stability.load_lag_s or 0.02))
    for node, y in enumerate(load.conj()):
        add(grid, node, -2 * share * lag[:, None, None] * np.array([[y.real, 0], [y.imag, 0]]))
    for farm, kind, size in zip(plants.farms, plants.kinds, plants.size_pu, strict=True):
        add(drawn, *admittance(study.converters[kind].tuning, size * base, study.farms[farm]))
    values = np.linalg.eigvals(np.linalg.solve(grid, drawn))
    before = values[:-1]
    nearest = np.abs(before[:, :, None] - values[1:, None]).argmin(axis=2)
    after = np.take_along_axis(values[1:], nearest, axis=1)
    crosses = before.imag * after.imag < 0
    before, after = before[crosses], after[crosses]
    return -1 / (before + (after - before) * before.imag / (before - after).imag).real.min()
