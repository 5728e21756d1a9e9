"""Machines, grid-forming inverters and loads, against closed forms and a separate model.

The reference values are from a full-order model that shares no code with this project.
"""

import jax
import numpy as np
import pytest

from benchmarks.scan_data import plant
from jaxdrsc.dynamics.device import SetPoint, TunedModel, behind_step_up, linearised
from jaxdrsc.dynamics.effective import differentiable_reactance, effective_reactance, probes
from jaxdrsc.dynamics.gains import TUNINGS, ConverterError
from jaxdrsc.dynamics.load import LOAD
from jaxdrsc.dynamics.loop import impedance, line
from tests.support.devices import droop, machine

DAMPED = plant(TUNINGS["damped"])
DROOP_MODES = [-11.383, -11.404 + 0.148j, -35.902 + 177.423j, -50.0, -50.828, -55.761, -91.105]
DROOP_MODES += [-821.3 + 131.29j, -1996.506 + 5034.38j, -2150.352 + 5352.786j]


def test_an_idle_machine_has_the_operational_reactances_of_its_equivalent_circuit():
    tuning = machine(inertia_s=1e9, xq2_pu=0.33)
    g, hertz = tuning.gains, np.geomspace(0.1, 30, 12)
    s = 2j * np.pi * hertz

    def operational(axis):
        x, x1, x2 = (g[f"x{axis}{order}_pu"] - g["xl_pu"] for order in ("", "1", "2"))
        field, damper = 1 / (1 / x1 - 1 / x), 1 / (1 / x2 - 1 / x1)
        rotor = field + (x + field) / (g[f"t{axis}1_s"] * s)
        cage = damper + (damper + x1) / (g[f"t{axis}2_s"] * s)
        return g["xl_pu"] + 1 / (1 / x + 1 / rotor + 1 / cage)

    # The voltage of an idle machine lies along its q axis.
    xd, xq, rate = operational("d"), operational("q"), s / (100 * np.pi)
    expected = np.array([[g["ra_pu"] + rate * xq, -xd], [xq, g["ra_pu"] + rate * xd]])
    (linear,) = linearised(tuning, SetPoint(0.0))
    found = impedance(linear, hertz) + 0.25 * line(hertz, 50.0)
    np.testing.assert_allclose(found, np.moveaxis(expected, 2, 0), atol=2e-3)


def test_the_modes_of_droop_behind_a_line():
    power, voltage = behind_step_up(0.6 + 0.1j, 1.0, 0.3)
    ((a, b, c, d),) = linearised(droop(), SetPoint(power.real, power.imag, abs(voltage)))
    drive, grid = 100 * np.pi / 0.6, np.array([[0.03, -0.6], [0.6, 0.03]])
    values = np.linalg.eigvals(np.block([[a, b], [drive * c, drive * (d - grid)]]))
    assert max(np.abs(values / mode - 1).min() for mode in DROOP_MODES) < 1e-4


def test_a_load_holds_its_power_slowly_and_its_impedance_quickly():
    (linear,) = linearised(TunedModel(LOAD, {"lag_s": 0.02}), SetPoint(-1.0))
    slow, fast = impedance(linear, np.array([1e-6, 1e7]))
    np.testing.assert_allclose([slow, fast], [np.diag([-1, 1]), np.eye(2)], atol=1e-5)


@pytest.mark.parametrize(
    ("source", "expected"), [(machine(0.2559, 3.6), 0.2201), (droop(), 0.4062)], ids=["sg", "gfm"]
)
def test_effective_reactances(source, expected):
    x = source.gains["x_step_up_pu"]
    found = effective_reactance(source, x, [0.9], probes([DAMPED], [1.0]), [1.0])
    assert found.x_pu == pytest.approx(expected, rel=0.005)


def test_a_machine_with_a_frozen_rotor_is_its_reactance():
    frozen = machine(0.25, 1e9, ra_pu=1e-9, td1_s=1e9, tq1_s=1e9, td2_s=1e8, tq2_s=1e8)
    found = effective_reactance(frozen, 0.25, [0.2, 0.9], probes([DAMPED]))
    assert found.x_pu == pytest.approx(0.25, rel=1e-3)


def test_the_effective_reactance_is_differentiable_in_the_gains_of_both():
    def found(source, other):
        return effective_reactance(source, 0.3, [0.9], probes([other], [1.0]), [1.0])

    def scaled(factors):
        own, its = droop().gains, DAMPED.gains
        return (
            droop()._replace(gains=own | {"voltage_ki": own["voltage_ki"] * factors[0]}),
            DAMPED._replace(gains=its | {"pll_kp": its["pll_kp"] * factors[1]}),
        )

    at = found(droop(), DAMPED)
    slopes = jax.jit(jax.grad(lambda f: differentiable_reactance(*scaled(f), at)))(np.ones(2))
    steps = 0.03 * np.eye(2)
    differences = [(found(*scaled(1 + h)).x_pu - found(*scaled(1 - h)).x_pu) / 0.06 for h in steps]
    np.testing.assert_allclose(slopes, differences, rtol=0.02)


def test_a_source_that_is_unstable_alone_has_no_effective_reactance():
    with pytest.raises(ConverterError, match="even with no plant"):
        effective_reactance(droop(0.1), 0.1, [0.9], probes([DAMPED]))
