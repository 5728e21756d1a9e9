"""A machine, a grid-forming inverter and a plant on one grid, against STING's own linear blocks.

The three differ in size. Each stands behind a step-up in a lossy grid with one fixed voltage, away
from 1 p.u. and unity power factor. STING's machine has winding currents as its states, where
jaxdrsc's has fluxes, so the two share only the data sheet. STING's blocks are wired as jaxdrsc's
equations have them: the field voltage and the shaft's torque are fixed, and the inverter decouples
its axes at the nominal frequency and feeds nothing forward.

Added by hand are the active damping's low pass, the plant's feed-forward lag, the turns between
frames, the slope of STING's air-gap torque, and Kirchhoff's current law at the nodes. The machine's
zero sequence is left out. The grid is radial, and its lines differ in R/X. jaxdrsc reduces a
network at the grid's frequency, which is exact here, but would not be for a mesh of such lines.

jaxdrsc puts what X″q has beyond X″d behind a lag of 0.1 ms. So its salient machine differs a
little. The lag's own eigenvalue, at −10,000/s or somewhat beyond, has no partner in STING.
"""

import sys

import numpy as np
import sting.system  # noqa: F401  (sting.components imports in a circle unless this comes first)
from scipy.linalg import block_diag, null_space
from scipy.optimize import linear_sum_assignment
from sting import components as blocks

from benchmarks.against_sting import OMEGA, _plant, _turn
from benchmarks.measure import show
from jaxdrsc.audit.eigenvalues.others import Others
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import TunedModel, behind_step_up
from jaxdrsc.dynamics.forming import FORMING
from jaxdrsc.dynamics.gains import DROOP, TUNINGS
from jaxdrsc.dynamics.machine import MACHINE

ROUND = {
    "xd_pu": 1.8,
    "xq_pu": 1.7,
    "xd1_pu": 0.3,
    "xq1_pu": 0.55,
    "xd2_pu": 0.22,
    "xq2_pu": 0.22,
    "xl_pu": 0.15,
    "ra_pu": 0.003,
    "td1_s": 8.0,
    "tq1_s": 0.4,
    "td2_s": 0.03,
    "tq2_s": 0.05,
    "inertia_s": 4.0,
}
SALIENT = ROUND | {"xq2_pu": 1.3 * ROUND["xd2_pu"]}
# Each machine comes with the largest relative difference that passes.
MACHINES = {"round rotor": (ROUND, 1e-6), "salient machine": (SALIENT, 1e-3)}
PLANT = TUNINGS["published"]

# The buses are those of the machine, the inverter and the plant. These figures are per unit of
# each one's own size, and the currents are in the grid's frame.
SIZES = np.array([1.5, 0.4, 0.9])
STEP_UPS = np.array([0.12, 0.15, 0.08])
CURRENTS = np.array([0.75 - 0.05j, 0.55 + 0.3j, 0.8 + 0.2j])
# Each row has one line's ends. A line with a single end goes to the fixed voltage.
ENDS = np.array([[1, 0, 0], [0, 1, -1], [1, 0, -1]])
LINES = np.array([0.012 + 0.15j, 0.05 + 0.2j, 0.02 + 0.18j])
FIXED_PU = 1.03
IMPEDANCE = np.linalg.inv(ENDS.T / LINES @ ENDS)
VOLTAGES = FIXED_PU + IMPEDANCE @ (SIZES * CURRENTS)


def _branch(impedance: complex) -> tuple[np.ndarray, np.ndarray]:
    """A and B from the voltage across it to its current."""
    block = blocks.SeriesRLBranch2A(impedance.real, impedance.imag, OMEGA)
    model = block.get_small_signal_model(*[0] * 6)
    return model.A, model.B[:, :2]


def _ahead(steady: complex, angle: np.ndarray) -> np.ndarray:
    """What a small turn adds to a steady phasor."""
    return _turn(1j * steady)[:, :1] @ angle


def _machine(gains: dict[str, float], voltage: complex, power: complex) -> tuple[np.ndarray, ...]:
    """A, B and C from its stator's voltage to the current that it sends, in the grid's frame."""
    block = blocks.SynchronousMachine7A(
        x_d_pu=gains["xd_pu"],
        x_q_pu=gains["xq_pu"],
        x_td_pu=gains["xd1_pu"],
        x_tq_pu=gains["xq1_pu"],
        x_std_pu=gains["xd2_pu"],
        x_stq_pu=gains["xq2_pu"],
        t_td0_s=gains["td1_s"],
        t_tq0_s=gains["tq1_s"],
        t_std0_s=gains["td2_s"],
        t_stq0_s=gains["tq2_s"],
        x_l_pu=gains["xl_pu"],
        r_a_pu=gains["ra_pu"],
        x_0_pu=gains["xl_pu"],
        w_base=OMEGA,
    )
    at = block.get_steady_state(abs(voltage), np.angle(voltage, deg=True), power.real, power.imag)
    steady = np.array([at.i_d, at.i_q, 0, at.i_fd, 0, 0, 0])
    windings = block.get_small_signal_model(*steady, at.v_d, at.v_q, 0, at.v_fd, 1)
    # At a steady voltage of one and no current, the block's first current input is the torque.
    shaft = blocks.RotationalInertia2A(gains["inertia_s"], 0.0, OMEGA)
    swing = shaft.get_small_signal_model(0, 0, 1, 0, at.angle, 0)

    # The torque is quadratic, so a central difference is exact. It takes the field current in the
    # reciprocal units, where the block's state is k2 times that.
    kept, units = [0, 1, 3, 4, 5, 6], np.array([1, 1, block.k2, 1, 1, 1])
    up, down = (
        block.electrical_torque(*((steady[kept] + step * np.eye(6)) / units).T) for step in (1, -1)
    )
    currents, rotor, v = np.split(np.eye(10), [6, 8])
    (angle, slip), frame = np.split(rotor, 2), np.exp(1j * at.angle)
    seen = _turn(frame.conjugate()) @ v - _ahead(at.v_d + 1j * at.v_q, angle)
    to_windings = np.vstack([seen, np.zeros((2, 10)), slip])
    rates = np.vstack(
        [
            windings.A[np.ix_(kept, kept)] @ currents + windings.B[kept] @ to_windings,
            swing.A @ rotor + np.outer(swing.B[:, 1], (up - down) / 2 @ currents),
        ]
    )
    sent = _turn(frame) @ (currents[:2] + _ahead(at.i_d + 1j * at.i_q, angle))
    return rates[:, :8], rates[:, 8:], sent[:, :8]


def _forming(gains: dict[str, float], voltage: complex, power: complex) -> tuple[np.ndarray, ...]:
    """A, B and C from the current that it sends to its capacitor's voltage, in the grid's frame."""
    coil, b, size = (
        gains["filter_r_pu"] + 1j * gains["filter_x_pu"],
        gains["filter_b_pu"],
        abs(voltage),
    )
    frame, sent = voltage / size, np.conj(power) / size
    inner = sent + 1j * b * size
    at = sent.real, sent.imag, size, 0
    swing = blocks.RotationalInertia2A(
        gains["inertia_s"], gains["swing_damping"], OMEGA
    ).get_small_signal_model(*at, np.angle(voltage), power.real)
    droop = blocks.VoltageDroopController1A(
        gains["mvar_droop"], 1 / gains["mvar_filter_s"]
    ).get_small_signal_model(*at, power.imag, size)
    outer = blocks.InnerVoltageController2A(
        gains["voltage_kp"], gains["voltage_ki"], 0.0, b
    ).get_small_signal_model(0, 0, size, 0, sent.real, sent.imag, 1)
    # The active damping enters through the current loop's feed-forward input.
    control = blocks.InnerCurrentController2A(
        gains["current_kp"], gains["current_ki"], -gains["active_damping"], coil.imag
    ).get_small_signal_model(0, 0, inner.real, inner.imag, 0, 0, 1)
    shunt = blocks.ParallelRCShunt2A(0.0, b, OMEGA).get_small_signal_model(*[0] * 4)
    coil_a, coil_b = _branch(coil)

    # Each signal is a row over the states, and then the current that is sent.
    signals = np.split(np.eye(15), [2, 3, 5, 7, 9, 11, 13])
    z_swing, z_droop, z_outer, z_control, smoothed, i_f, v, i = signals
    angle, zero = z_swing[:1], np.zeros((1, 15))
    seen_v, seen_i, seen_i_f = (
        _turn(frame.conjugate()) @ signal - _ahead(steady, angle)
        for signal, steady in ((v, size + 0j), (i, sent), (i_f, inner))
    )
    to_droop = np.vstack([zero, zero, seen_i, seen_v])
    to_outer = np.vstack([droop.C @ z_droop + droop.D @ to_droop, seen_v, seen_i, zero])
    ripple = seen_v - smoothed
    to_control = np.vstack([outer.C @ z_outer + outer.D @ to_outer, seen_i_f, ripple, zero])
    e = control.C @ z_control + control.D @ to_control + _ahead(size + coil * inner, angle)
    rates = np.vstack(
        [
            swing.A @ z_swing + swing.B @ np.vstack([zero, seen_i, seen_v]),
            droop.A @ z_droop + droop.B @ to_droop,
            outer.A @ z_outer + outer.B @ to_outer,
            control.A @ z_control + control.B @ to_control,
            gains["active_damping_rad_per_s"] * ripple,
            coil_a @ i_f + coil_b @ (_turn(frame) @ e - v),
            shunt.A @ v + shunt.B @ (i_f - i),
        ]
    )
    return rates[:, :13], rates[:, 13:], v[:, :13]


def by_sting(machine: dict[str, float]) -> np.ndarray:
    step_ups = 1j * STEP_UPS + [0, DROOP["step_up_r_pu"], 0]
    voltages = VOLTAGES + step_ups * CURRENTS
    points = zip(voltages, voltages * CURRENTS.conj(), strict=True)
    (a_m, b_m, c_m), (a_f, b_f, c_f), (a_p, b_p, c_p) = (
        build(gains, *next(points))
        for build, gains in ((_machine, machine), (_forming, DROOP), (_plant, PLANT))
    )
    a_u, b_u = (block_diag(*parts) for parts in zip(*map(_branch, step_ups), strict=True))
    a_l, b_l = (block_diag(*parts) for parts in zip(*map(_branch, LINES), strict=True))

    # Each signal is a row over the states, and then the voltages of the stator and the buses.
    cuts = np.cumsum([len(a) for a in (a_m, a_f, a_p, a_u, a_l)])
    count, ends = cuts[-1], np.kron(ENDS, np.eye(2))
    z_m, z_f, z_p, sent, lines, stator, buses = np.split(np.eye(count + 8), [*cuts, count + 2])
    rates = np.vstack(
        [
            a_m @ z_m + b_m @ stator,
            a_f @ z_f + b_f @ sent[2:4],
            a_p @ z_p + b_p @ sent[4:],
            a_u @ sent + b_u @ (np.vstack([stator, c_f @ z_f, c_p @ z_p]) - buses),
            a_l @ lines + b_l @ ends @ buses,
        ]
    )
    # Only inductors meet at these nodes, so their voltages are what keeps the currents balanced.
    at_buses = SIZES.repeat(2)[:, None] * sent - ends.T @ lines
    balance = np.vstack([c_m @ z_m - sent[:2], at_buses])[:, :count]
    a, b, free = rates[:, :count], rates[:, count:], null_space(balance)
    return np.linalg.eigvals(free.T @ (a - b @ np.linalg.solve(balance @ b, balance @ a)) @ free)


def by_jaxdrsc(machine: dict[str, float]) -> np.ndarray:
    reactances = STEP_UPS + np.array([machine["xd2_pu"], 0, 0])
    models = (MACHINE, machine), (FORMING, DROOP), (Dynamics(), PLANT)
    tunings = tuple(
        TunedModel(model, gains | {"frequency_hz": OMEGA / (2 * np.pi), "x_step_up_pu": x})
        for (model, gains), x in zip(models, reactances, strict=True)
    )
    power, voltage = behind_step_up(VOLTAGES * CURRENTS.conj(), VOLTAGES, reactances)
    roots = np.sqrt(np.outer(SIZES, SIZES))
    others = Others(tunings[:2], power[:2], voltage[:2], SIZES[:2], roots * IMPEDANCE)
    # The plant's own impedance has both sources as fixed voltages behind their reactances.
    grounded = np.diag(np.append(SIZES[:2] / (1j * reactances[:2]), 0))
    own = (roots * np.linalg.inv(np.linalg.inv(IMPEDANCE) + grounded))[2:, 2:]
    point = power[2:].real, power[2:].imag, voltage[2:]
    system = PlantSystem(tunings[2:], np.zeros(1, dtype=int), own, *point, others=others)
    return np.linalg.eigvals(system.state_matrix())


def _compare(name: str, machine: dict[str, float], limit: float) -> bool:
    """Each of STING's eigenvalues gets a partner of its own, and only the lag's is left over."""
    found, theirs = by_jaxdrsc(machine), by_sting(machine)
    theirs = theirs[np.argsort(-theirs.real)]
    _, partners = linear_sum_assignment(np.abs(found / theirs[:, None] - 1))
    ours, left = found[partners], np.delete(found, partners)
    rows = [(f"{a:.4f}", f"{b:.4f}") for a, b in zip(ours, theirs, strict=True) if b.imag > 1]
    show(f"The least damped oscillations with the {name}, in 1/s", ("jaxdrsc", "STING"), rows[:6])
    worst, extra = np.abs(ours / theirs - 1).max(), ", ".join(f"{v:.0f}" for v in left.real)
    print(f"\nAll {len(ours)} eigenvalues differ by at most {worst:.1e}; the limit is {limit:.0e}.")
    print(f"Only jaxdrsc has one at {extra}/s.")
    return bool(worst <= limit and len(left) == 1 and left[0].real < -9000)


def main() -> None:
    passed = [_compare(name, *case) for name, case in MACHINES.items()]
    if not all(passed):
        sys.exit(1)


if __name__ == "__main__":
    main()
