"""Scans of the project's own models, whose true figures are known."""

import numpy as np
import pandas as pd
import pytest

import jaxdrsc
from benchmarks.scan_data import BUNDLED, HERTZ, VOLTAGE_CONTROL, bundled_frame, plant, scan_frame
from jaxdrsc.dynamics.gains import TUNINGS
from jaxdrsc.dynamics.ranges import only_ratio
from tests.support.devices import DROOP_C, WITH_DROOP, WITHSTAND, droop, scan_keys
from tests.support.systems import changed

VENDOR = WITHSTAND | {"stability.converter": "vendor"}
ENTRIES = ("ydd", "ydq", "yqd", "yqq")
PARTS = [f"{entry}_{part}" for entry in ENTRIES for part in ("re", "im")]
ACROSS = PARTS[2:6]
BASES = {"scan_base_kv": 33.0, "scan_base_mva": 50.0}
SIEMENS = 50 / 33**2


@pytest.fixture(scope="module")
def frame():
    return scan_frame(plant(TUNINGS["damped"]))


@pytest.fixture
def vendor(make, tmp_path):
    def load(frame, **keys):
        return make(VENDOR | scan_keys(frame, tmp_path, **keys)).converters[0]

    return load


def times(frame, columns, factor):
    return frame.assign(**{column: frame[column] * factor for column in columns})


def entries(frame):
    return frame[PARTS[::2]].to_numpy() + 1j * frame[PARTS[1::2]].to_numpy()


@pytest.mark.parametrize("gains", [*TUNINGS.values(), VOLTAGE_CONTROL], ids=[*TUNINGS, "voltage"])
def test_the_ratios_that_are_held_cover_the_true_ones_closely(vendor, gains):
    found = vendor(scan_frame(plant(gains), seed=7))
    truth = np.array([only_ratio(*plant(gains)[:2], output) for output in (0.0, 1.0)])
    assert [found.idle, found.full] == pytest.approx(truth, rel=0.02)
    assert (np.array([found.idle, found.full]) * (1 + 4.36 * found.factor_std) > truth).all()
    assert 0.001 < found.factor_std < 0.015


def test_a_step_up_adds_to_the_grid(vendor, frame):
    assert 1 / vendor(frame, x_step_up_pu=0.1).full == pytest.approx(1 / 1.845 - 0.1, rel=0.015)


def test_the_bundled_scan_is_what_its_script_makes():
    pd.testing.assert_frame_equal(
        pd.read_csv(BUNDLED, dtype=float), bundled_frame(), rtol=1e-4, atol=1e-9
    )


@pytest.mark.parametrize(
    ("change", "keys"),
    [
        (lambda f: f.sample(frac=1, random_state=0), {}),
        (lambda f: pd.concat([f, f[::7]]), {}),
        (lambda f: f.drop(index=[3, 70, 71, 150]), {}),
        (lambda f: times(f, ACROSS, -1), {"scan_q": "lags"}),
        (lambda f: times(f, PARTS, -1), {"scan_current": "out"}),
        (lambda f: times(f, PARTS, SIEMENS), BASES),
    ],
    ids=["unsorted", "repeated", "ragged", "q lags", "current out", "siemens"],
)
def test_other_ways_to_write_one_scan(vendor, frame, change, keys):
    assert vendor(change(frame), **keys).full == pytest.approx(vendor(frame).full, rel=0.004)


def test_a_laboratorys_workbook(make, vendor, frame, tmp_path):
    with pd.ExcelWriter(tmp_path / "lab.xlsx") as book:
        pd.DataFrame({"remark": ["bench 2"]}).to_excel(book, sheet_name="cover", index=False)
        for power, rows in frame.groupby("power_pu"):
            columns = {"Frequency (Hz)": rows.frequency_hz}
            for name, y in zip(ENTRIES, SIEMENS * entries(rows).T, strict=True):
                columns |= {f"{name}_db": 20 * np.log10(abs(y)), f"{name}_deg": np.angle(y, True)}
            pd.DataFrame(columns).to_excel(book, sheet_name=f"P {power}", index=False)
    keys = {"scan": str(tmp_path / "lab.xlsx"), "scan_error": 0.01, **BASES}
    with pytest.raises(jaxdrsc.StudyError, match=r"no operating point for the sheet P 0\.0"):
        make(VENDOR | {"converters.vendor": keys})
    keys["scan_points"] = [{"sheet": f"P {power}", "power_pu": power} for power in (0.0, 0.5, 1.0)]
    study = make(VENDOR | {"converters.vendor": keys})
    assert study.converters[0].full == pytest.approx(vendor(frame).full, rel=1e-4)
    assert "are not read: cover" in " ".join(study.notes)


def test_z_tools_files(make, frame, tmp_path):
    rows = times(times(frame[frame.power_pu == 1], ACROSS, -1), PARTS, SIEMENS)
    table = np.column_stack([rows.frequency_hz, entries(rows)])
    np.savetxt(tmp_path / "y.txt", table, delimiter="\t", header="f\tA_d\tA_q", comments="")
    (tmp_path / "flow.txt").write_text("Block\t[kV]\t[MW]\t[kA]\t[MVAr]\nA\t33\t50\t0.87\t0\n")
    keys = {"scan": str(tmp_path / "y.txt"), "scan_error": 0.01}
    with pytest.raises(jaxdrsc.StudyError, match=r"in siemens, so it needs converters\.vendor\."):
        make(VENDOR | {"converters.vendor": keys})
    keys |= BASES | {"scan_power_flow": str(tmp_path / "flow.txt")}
    (found,) = make(VENDOR | {"converters.vendor": keys}).converters
    assert found.full == found.idle == pytest.approx(1.845, rel=0.015)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: times(f, ACROSS, -1), "nothing in it shows that q leads d"),
        (lambda f: times(f, PARTS, 0.85), "on another rating"),
        (lambda f: times(f, ["frequency_hz"], 1e300), "row 2: frequency_hz"),
        (lambda f: times(f, PARTS, -1), "scan_current"),
        (lambda f: times(f, PARTS, SIEMENS), "if it is in siemens"),
        (lambda f: pd.concat([f, times(f[30:31], PARTS, 2)]), "is there twice"),
        (lambda f: f[~f.frequency_hz.between(8, 25)], "measure between 7.7"),
        (lambda f: f[f.frequency_hz < 12], "measure up to 100 Hz"),
        (lambda f: f[f.frequency_hz > 20], "measure down to 2 Hz"),
        (lambda f: f[f.power_pu < 1], "stops at an output of 0.5, and W4 reaches 1"),
        (lambda f: f[f.frequency_hz.isin(HERTZ[::6])], "10 frequencies are too few"),
        (lambda f: times(f, ["power_pu"], 50), "in per unit of the rating"),
        (lambda f: f.drop(columns="yqd_im"), "no column yqd_im"),
        (lambda f: f.assign(ydd_re=f.ydd_re.where(f.index != 4)), "row 6: ydd_re"),
        (lambda f: scan_frame(plant(TUNINGS["damped"]), 0.06), "misses its points by"),
    ],
)
def test_a_scan_that_could_mislead_is_refused(vendor, frame, change, message):
    with pytest.raises(jaxdrsc.StudyError, match=message):
        vendor(change(frame))


def test_a_wrong_sign_of_q_is_found_even_if_it_is_stated(vendor):
    with pytest.raises(jaxdrsc.StudyError, match="unstable even at a short-circuit ratio"):
        vendor(scan_frame(plant(VOLTAGE_CONTROL)), scan_q="lags")
    with pytest.raises(jaxdrsc.StudyError, match="q or the Mvar has the other sign"):
        vendor(scan_frame(plant(TUNINGS["damped"]), points=[(1, 0.2, 1)]), scan_q="lags")


def test_a_plant_with_no_capacitor_must_state_the_sign_of_q(vendor):
    bare = scan_frame(plant(TUNINGS["damped"] | {"filter_b_pu": 0.002}))
    for scan in (bare, times(bare, ACROSS, -1)):
        with pytest.raises(jaxdrsc.StudyError, match="nothing in it shows"):
            vendor(scan)
    assert vendor(bare, scan_q="leads").full > 1


def test_a_scan_that_cannot_decide_is_refused(vendor):
    few, slow = np.geomspace(1.5, 120, 15), TUNINGS["damped"] | {"pll_kp": 12.0, "pll_ki": 1200.0}
    with pytest.raises(jaxdrsc.StudyError, match="cannot decide the withstand ratio"):
        vendor(scan_frame(plant(slow), 0.2, hertz=few), scan_error=0.2, scan_q="leads")


def test_storage_needs_a_scan_while_it_charges(make, frame, tmp_path):
    units = changed(W5={"energy_mwh": 100, "group": "", "profile": ""})
    with pytest.raises(jaxdrsc.StudyError, match="W5 reaches -1"):
        make(VENDOR | scan_keys(frame, tmp_path), units=units)


def test_a_scanned_source_is_as_strong_as_its_model(make, tmp_path):
    scan = scan_frame(droop(), hertz=np.geomspace(0.5, 300, 80), points=[(0, 0, 1), (0.75, 0, 1)])
    units = changed(C=DROOP_C | {"converter": "maker"})
    study = make(WITHSTAND | scan_keys(scan, tmp_path, "maker"), units=units)
    model = make(WITHSTAND, units=WITH_DROOP)
    assert study.uncertainty.mean == pytest.approx(model.uncertainty.mean, rel=0.02)
    assert study.uncertainty.std[2] > 0.05 * study.uncertainty.mean[2]
    found = jaxdrsc.schedule(study, "exact")
    judged = jaxdrsc.audit_schedule(model, found.to_frame()).modes
    assert found.audit.modes.margins() == pytest.approx(judged.margins(), rel=0.02)
    with pytest.raises(jaxdrsc.StudyError, match="not inductive"):
        make(WITHSTAND | scan_keys(times(scan, ACROSS, -1), tmp_path, "maker"), units=units)


def test_the_fingerprint_follows_the_numbers_and_no_file_is_read_later(make, frame, tmp_path):
    first = make(VENDOR | scan_keys(frame, tmp_path))
    assert make(VENDOR | scan_keys(frame[1:], tmp_path)).fingerprint != first.fingerprint
    with pytest.raises(jaxdrsc.StudyError, match="reads no more files"):
        first.with_settings({"converters.vendor.scan": "other.csv"})


def test_check_gives_the_ratios_and_exits_with_the_cause(cli):
    code, text, _ = cli("check", "ieee39-scan")
    assert code == 0 and "P = 1, Q = 0, V = 1: 1.6" in text
    code, _, errors = cli("check", "ieee39-scan", "--set", "converters.vendor.scan_q=lags")
    assert code == 2 and "the other sign" in errors
