"""The eigenvalues of one small grid, against those from STING's own linear blocks.

STING's complete inverters have other controls: they measure beyond a transformer, and do not
filter their feed-forward. So its phase-locked loop, power loop, current loop, inductors and
capacitors are wired here as jaxdrsc's model has them. Only the feed-forward's lag is added.
Two plants stand in a lossy triangle with the source, away from 1 p.u. and unity power factor.
"""

import numpy as np
import sting.system  # noqa: F401  (sting.components imports in a circle unless this comes first)
from scipy.linalg import block_diag
from sting import components as blocks

from benchmarks.measure import show
from jaxdrsc.audit.eigenvalues.system import PlantSystem
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import TunedModel
from jaxdrsc.dynamics.gains import TUNINGS

OMEGA = 100 * np.pi
GAINS = TUNINGS["published"], TUNINGS["damped"]
SIZES = np.array([1.0, 0.6])
VOLTAGES = np.array([1.02 * np.exp(0.3j), 0.98 * np.exp(0.42j)])
POWERS = np.array([0.9 + 0.1j, 0.4 - 0.15j])
# Each line's ends, with the source as neither plant, and its reactance. R is a tenth of that.
LINES = (([1, 0], 0.35), ([0, 1], 0.8), ([1, -1], 0.6))
R_OVER_X = 0.1


def _turn(phasor: complex) -> np.ndarray:
    return np.array([[phasor.real, -phasor.imag], [phasor.imag, phasor.real]])


def _plant(gains: dict[str, float], voltage: complex, power: complex) -> tuple[np.ndarray, ...]:
    """A, B and C from the current that it sends to its voltage, both in the grid's frame."""
    x, b, size = gains["filter_x_pu"], gains["filter_b_pu"], abs(voltage)
    frame, sent = voltage / size, np.conj(power) / size
    inner = sent + 1j * b * size
    bridge = size + 1j * x * inner
    lock = blocks.PhaseLockedLoop2A(gains["pll_kp"], gains["pll_ki"], OMEGA)
    power_loop = blocks.ActivePowerPI1A(gains["power_kp"], gains["power_ki"])
    current_loop = blocks.InnerCurrentController2A(gains["current_kp"], gains["current_ki"], 1.0, x)
    pll = lock.get_small_signal_model(size, np.angle(voltage, deg=True))
    outer = power_loop.get_small_signal_model(0, power.real, sent.real, sent.imag, size, 0)
    control = current_loop.get_small_signal_model(0, 0, inner.real, inner.imag, size, 0, 1)
    coil = blocks.SeriesRLBranch2A(0.0, x, OMEGA).get_small_signal_model(*[0] * 6)
    shunt = blocks.ParallelRCShunt2A(0.0, b, OMEGA).get_small_signal_model(*[0] * 4)

    # Each signal is a row over the states, and then the current that is sent.
    z_pll, z_outer, z_control, lag, i_f, v, i = np.split(np.eye(13), [2, 3, 5, 7, 9, 11])
    angle, zero = (pll.C @ z_pll + pll.D @ v)[:1], np.zeros((1, 13))

    def seen(signal: np.ndarray, steady: complex) -> np.ndarray:
        return _turn(frame.conjugate()) @ signal - _turn(1j * steady)[:, :1] @ angle

    to_outer = np.vstack([zero, seen(i, sent), seen(v, size + 0j)])
    reference = outer.C @ z_outer + outer.D @ to_outer
    to_control = np.vstack([reference, zero, seen(i_f, inner), lag, zero])
    e = control.C @ z_control + control.D @ to_control + _turn(1j * bridge)[:, :1] @ angle
    rates = np.vstack(
        [
            pll.A @ z_pll + pll.B @ v,
            outer.A @ z_outer + outer.B @ to_outer,
            control.A @ z_control + control.B @ to_control,
            (seen(v, size + 0j) - lag) / gains["feed_forward_s"],
            coil.A @ i_f + coil.B @ np.vstack([_turn(frame) @ e, v]),
            shunt.A @ v + shunt.B @ (i_f - i),
        ]
    )
    return rates[:, :11], rates[:, 11:], v[:, :11]


def by_sting() -> np.ndarray:
    plants = map(_plant, GAINS, VOLTAGES, POWERS)
    a, b, c = (block_diag(*parts) for parts in zip(*plants, strict=True))
    lines = [
        blocks.SeriesRLBranch2A(R_OVER_X * x, x, OMEGA).get_small_signal_model(*[0] * 6)
        for _, x in LINES
    ]
    ends = np.array([ends for ends, _ in LINES])
    across = block_diag(*(line.B[:, :2] for line in lines)) @ np.kron(ends, np.eye(2))
    sent = np.kron(ends.T / SIZES[:, None], np.eye(2))
    network = block_diag(*(line.A for line in lines))
    return np.linalg.eigvals(np.block([[a, b @ sent], [across @ c, network]]))


def by_jaxdrsc() -> np.ndarray:
    admittance = sum(np.outer(ends, ends) / (x * (R_OVER_X + 1j)) for ends, x in LINES)
    impedance = np.linalg.inv(admittance) * np.sqrt(np.outer(SIZES, SIZES))
    tunings = tuple(TunedModel(Dynamics(), gains, 1.0, 1.0) for gains in GAINS)
    system = PlantSystem(tunings, np.arange(2), impedance, POWERS.real, POWERS.imag, VOLTAGES)
    return np.linalg.eigvals(system.state_matrix())


def main() -> None:
    ours, theirs = by_jaxdrsc(), by_sting()
    ours = ours[np.argsort(-ours.real)]
    nearest = theirs[np.abs(ours[:, None] - theirs).argmin(axis=1)]
    rows = [(f"{a:.4f}", f"{b:.4f}") for a, b in zip(ours, nearest, strict=True) if a.imag > 10]
    show("The least damped oscillations, in 1/s", ("jaxdrsc", "STING"), rows[:3])
    print(f"\nAll {len(ours)} eigenvalues agree to {np.abs(nearest / ours - 1).max():.0e}.")


if __name__ == "__main__":
    main()
