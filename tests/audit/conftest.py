import pytest

from tests.support.systems import hours, matpower


@pytest.fixture
def radial(make):
    """One machine behind one line: gSCR = 1/(P·(x + 0.3)), with x = 0.2 ± 0.02."""
    units = [
        {"name": "G", "kind": "sg", "bus": 1, "p_max_mw": 300, "x_pu": 0.2},
        {"name": "W", "kind": "gfl", "bus": 2, "p_max_mw": 100},
    ]
    network = matpower({1: 100, 2: 0}, [(1, 2, 0.3, 0, 0, 0, 1)])
    return make(
        {"uncertainty.cv": 0.1, "audit.draws": 30_000},
        units=units,
        network=network,
        profiles=hours([200] * 3, [1] * 3),
    )
