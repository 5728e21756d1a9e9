"""A few equivalent plants in place of many that share a tuning.

Such plants differ only in their output. An oscillation's currents then lie close to the network's
weak modes times a low power of that output. On this basis the outputs form a small symmetric
matrix, whose eigenvalues are the outputs of the equivalent plants, as in Gauss's quadrature.
"""

import numpy as np

from jaxdrsc.audit.eigenvalues.system import PlantSystem

# Up to this many plants are solved as they are.
_FEW = 8
# Modes are kept down to this share of the weakest one's need over strength. With several tunings
# that ratio says less about which mode fails first.
_SHARE_ALIKE, _SHARE_MIXED = 0.8, 0.5
_LEAST_MODES, _MOST_MODES = 2, 12
_DEGREE = 2
_NEGLIGIBLE = 1e-3


def equivalent(system: PlantSystem) -> tuple[PlantSystem, np.ndarray]:
    """A smaller system, and the matrix that takes its currents to those of the plants.

    Plants that differ in voltage or reactive output, or stand on a lossy network, stay as they are.
    """
    count = len(system.power_pu)
    is_alike = np.ndim(system.voltage_pu) == np.ndim(system.reactive_pu) == 0
    if count <= _FEW or not is_alike or system.impedance.real.any():
        return system, np.eye(count)
    weakness, currents = system.weak_modes
    positions = np.unique(system.tuning_of)
    share = _SHARE_ALIKE if len(positions) == 1 else _SHARE_MIXED
    kept = currents[
        :, : np.clip((weakness >= share * weakness[0]).sum(), _LEAST_MODES, _MOST_MODES)
    ]
    kept = kept / np.linalg.norm(kept, axis=0)
    # The network answers a current with a voltage of another shape, and the plants with a current.
    voltages = system.impedance.imag @ kept
    kept = np.hstack([kept, voltages / np.linalg.norm(voltages, axis=0).clip(1e-300)])
    bases, outputs, tuning_of = [], [], []
    power = system.power_pu[:, None]
    for position in positions:
        own = kept * (system.tuning_of == position)[:, None]
        powers = np.hstack([own * power**degree for degree in range(_DEGREE + 1)])
        span, sizes, _ = np.linalg.svd(powers, full_matrices=False)
        span = span[:, sizes > _NEGLIGIBLE]
        values, vectors = np.linalg.eigh(span.T @ (power * span))
        bases.append(span @ vectors)
        outputs += values.tolist()
        tuning_of += [position] * len(values)
    basis = np.hstack(bases)
    return system.on_basis(basis, np.array(tuning_of), np.array(outputs)), basis
