from jaxdrsc.study.overview import overview
from tests.support.systems import UNITS, hours


def test_totals(small):
    assert "units: 3 sg (430 MW), 2 gfl (300 MW); 2 switchable, 1 group(s)" in overview(small)
    assert not [line for line in overview(small) if line.startswith("note")]


def test_what_would_trouble_a_run_is_noted(make):
    assert "first in hour 1" in overview(make(profiles=hours([300, 900], [0.5, 0.5])))[-1]
    crowd = [UNITS[0] | {"name": f"A{i}"} for i in range(5000)]
    assert "at most 5,000 units" in overview(make(units=crowd + UNITS))[-1]
