import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxdrsc import StudyError
from jaxdrsc.study.converters.connection import connected_mw
from jaxdrsc.study.overview import overview
from jaxdrsc.study.settings import require_setting
from jaxdrsc.study.units import Unit
from tests.support.converters import GAINS, critical_ratios, two_states
from tests.support.systems import UNITS

SHEET = {"withstand_scr": 1.9, "withstand_scr_idle": 1.1, "cv": 0.05}


def test_units_and_settings_name_given_and_modelled_converters(make):
    settings = {"converters.sheet": SHEET, "stability.converter": "mine"}
    settings |= {"converters.mine.pll_kp": 50, "converters.mine.gain_cv.pll_kp": 0.1}
    study = make(settings, units=[*UNITS[:4], UNITS[4] | {"converter": "sheet"}])
    mine, sheet = study.converters
    assert study.converter_of.tolist() == [0, 1] and mine.is_modelled and not sheet.is_modelled
    assert (sheet.full, sheet.idle, sheet.factor_mean, sheet.factor_std) == (1.9, 1.1, 1, 0.05)
    assert (mine.full, mine.idle) == pytest.approx((1.845, 1.086), abs=6e-4)
    assert mine.factor_std == pytest.approx(-0.1 * mine.elasticities["pll_kp"], rel=0.03)
    assert "converter mine, in 1 unit(s): withstand SCR 1.845" in "\n".join(overview(study))
    retuned = study.with_settings({"converters.mine.pll_kp": None})
    assert retuned.converters[0].full == pytest.approx(2.633, abs=6e-4)
    assert retuned.fingerprint != study.fingerprint
    require_setting("converters.mine.gain_cv.pll_kp")


@pytest.mark.parametrize(
    ("assignments", "named"),
    [
        ("stability.converter=dampd", "'dampd' is unknown"),
        ("converters.a.pll_kq=3", "unknown gain 'converters.a.pll_kq'"),
        ("converters.a.gain_cv.pl_kp=0.1", "converters.a.gain_cv.pl_kp"),
        ("converters.a.gain_cv.pll_kp=10", "converters.a.gain_cv.pll_kp = 10"),
        ("converters.a.pll_kp=0", "converters.a.pll_kp = 0 should be greater than 0"),
        ("converters.a.pll_kp=-1", "converters.a.pll_kp = -1"),
        ("converters.a.pll_kp=true", "converters.a.pll_kp = True"),
        ("converters.a.pll_kp=nan", "converters.a.pll_kp = nan"),
        ("converters.a.pll_kp=9 converters.a.withstand_scr=2", "both withstand_scr and"),
        ("stability.converter=damped rules.frequency_hz=60", "rules.frequency_hz at 60 Hz"),
        ("converters.a.withstand_scr_idle=1", "[converters.a] has withstand_scr_idle"),
        ("converters.a.power_kp=4 stability.converter=a", "a is unstable on a strong grid"),
    ],
)
def test_a_bad_converter_exits_2_and_is_named(cli, folder, assignments, named):
    words = [word for assignment in assignments.split() for word in ("--set", assignment)]
    code, _, errors = cli("check", folder, *words)
    assert code == 2 and named in " ".join(errors.split())


def test_a_source_takes_no_converter_and_a_grid_has_one_frequency(make):
    with pytest.raises(StudyError, match="converter is for gfl and gfm units"):
        make(units=[UNITS[0] | {"converter": "damped"}, *UNITS[1:]])
    settings = {"converters.sixty.frequency_hz": 60, "stability.converter": "damped"}
    with pytest.raises(StudyError, match="damped at 50 Hz, sixty at 60 Hz"):
        make(settings, units=[*UNITS[:4], UNITS[4] | {"converter": "sixty"}])


def test_a_data_sheet_is_checked_without_jax(folder):
    settings = {"converters.a": SHEET, "converters.b.pll_kp": 9, "stability.converter": "a"}
    script = (
        "import sys, jaxdrsc; from jaxdrsc.study.overview import overview;"
        f"lines = overview(jaxdrsc.load_study({str(folder)!r}, {settings}));"
        "assert 'converter b has no effect' in str(lines) and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_plant_disconnects_what_it_curtails_unless_it_stays_or_stores():
    kinds = [{}, {"stays_connected": True}, {"energy_mwh": 1.0}]
    farms = [Unit("W", "gfl", 1, 100.0, **kind) for kind in kinds]
    availability = np.array([[0.5, 0.5, 1], [0, 0, 1], [0, 0, 1]])
    power_mw = np.array([[20, 0, -30], [0, 0, 0], [5, 5, 5]])
    assert connected_mw(farms, availability, power_mw).tolist() == [
        [40, 100, 100],
        [0, 0, 100],
        [100, 100, 100],
    ]


def test_an_own_converter_is_kept_as_it_was_and_survives_pickling(small):
    boost = [1.0]

    def boosted(states, current, gains, set_point):
        return two_states(states, current, gains | {"drive": gains["drive"] * boost[0]}, set_point)

    study = small.with_converter("mine", boosted, GAINS, [1, 0], units=["W5"])
    boost[0] = 2.0
    copy = pickle.loads(pickle.dumps(study))
    assert copy.fingerprint == study.fingerprint and copy.converter_of.tolist() == [-1, 0]
    retuned = copy.with_settings({"converters.mine.decay": 9})
    assert retuned.converters[0].full == pytest.approx(critical_ratios(**GAINS | {"decay": 9})[1])
    with pytest.raises(StudyError, match="must be a JAX function"):
        small.with_converter("mine", lambda states: states, GAINS, [1, 0])
    with pytest.raises(StudyError, match="decay = 0"):
        small.with_converter("mine", two_states, GAINS | {"decay": 0}, [1, 0])


@pytest.mark.slow
def test_the_manuals_converter_is_the_built_in_one_but_for_its_filter():
    names = {}
    page = (Path(__file__).parents[3] / "docs/converters.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert names["converter"].full > 1.9 and names["converter"].elasticities["pll_filter_s"] > 0
    unfiltered = names["study"].with_settings({"converters.filtered.pll_filter_s": 1e-7})
    assert unfiltered.converters[0].full == pytest.approx(1.845, abs=1e-3)
