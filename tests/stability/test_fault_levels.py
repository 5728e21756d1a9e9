import itertools

import numpy as np
import pytest

from jaxdrsc.stability.fault_levels import fault_levels_mva
from tests.support.outaged import ragged


@pytest.mark.parametrize("seed", range(3))
def test_every_commitment_matches_an_inverse_of_its_own(make, seed):
    study = make(**ragged(seed))
    network, buses = study.network, study.network.buses.tolist()
    online = np.array(list(itertools.product((0, 1), repeat=len(study.sources))))
    expected = np.zeros((len(online), len(buses)))
    for row, status in enumerate(online[1:], 1):
        matrix = network.laplacian().toarray()
        for unit, is_on in zip(study.sources, status, strict=True):
            matrix[(network.node_of(unit.bus),) * 2] += is_on / unit.x_pu
        expected[row] = network.base_mva / np.linalg.inv(matrix).diagonal()[network.node]
    for rows in (slice(None), [5, 3, 5], [6], [0]):
        assert fault_levels_mva(network, study.sources, online[rows], buses) == pytest.approx(
            expected[rows]
        )
