"""Scans and sources with dynamics. Name parts to run only those.

`z_tool=FOLDER` takes the results of Z-tool's example 2L_VSC, as converter.txt, grid.txt and
power_flow.txt. They are under the GPL, and so are not part of this project.
"""

import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from itertools import cycle, islice, product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import jaxdrsc
from benchmarks.activsg import write_study
from benchmarks.measure import show, timed
from benchmarks.rts_data import rts_study
from benchmarks.scan_data import BUNDLED, VOLTAGE_CONTROL, plant, scan_frame
from jaxdrsc.audit.eigenvalues.findings import MEAN, audit_eigenvalues
from jaxdrsc.dynamics.device import SetPoint, linearised
from jaxdrsc.dynamics.gains import TUNINGS
from jaxdrsc.dynamics.ranges import only_ratio
from jaxdrsc.study.ambiguity import safety_factor

WITHSTAND = {"stability.index": "withstand", "stability.converter": "vendor"}
SCANS = 200
SCANNED = TUNINGS | {
    "slow lock": TUNINGS["damped"] | {"pll_kp": 12.0, "pll_ki": 1200.0},
    "voltage control": VOLTAGE_CONTROL,
}


def _with_scan(frame: pd.DataFrame, error: float) -> jaxdrsc.Study:
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "scan.csv"), index=False)
        keys = {"converters.vendor.scan": str(path), "converters.vendor.scan_error": error}
        return jaxdrsc.load_study("ieee39", WITHSTAND | keys)


def noisy() -> None:
    """The ratio that is held is the fit's, plus k_η standard deviations of its factor."""
    truth = cache(lambda name, output: only_ratio(*plant(SCANNED[name])[:2], output))
    kinds, found = product(SCANNED, (0.01, 0.02), (30, 60)), defaultdict(list)
    for seed, (name, noise, count) in enumerate(islice(cycle(kinds), SCANS)):
        frame = scan_frame(plant(SCANNED[name]), noise, seed, hertz=np.geomspace(0.5, 200, count))
        try:
            study = _with_scan(frame, noise)
        except jaxdrsc.StudyError as error:
            print(f"{name}, seed {seed}: {error}")
            found[name].append((np.nan, np.nan))
            continue
        (scan,), outputs = study.converters, np.linspace(0, 1, 5)
        line = (scan.idle + (scan.full - scan.idle) * outputs) / [truth(name, p) for p in outputs]
        found[name].append((line[-1], line.min() * (1 + safety_factor(study) * scan.factor_std)))
    rows = []
    for name, pairs in found.items():
        fitted, held = np.transpose(pairs)
        errors = f"{np.nanmin(fitted) - 1:+.1%} to {np.nanmax(fitted) - 1:+.1%}"
        counts = np.isnan(held).sum(), (held < 1).sum()
        rows.append((name, len(pairs), errors, f"{np.nanmedian(held) - 1:+.1%}", *counts))
    header = ("tuning", "scans", "error at full output", "median held", "refused", "held too low")
    show(
        "Withstand ratios from scans with 1% or 2% of noise, at 30 or 60 frequencies", header, rows
    )


def cost() -> None:
    model = jaxdrsc.load_study("ieee39", WITHSTAND | {"stability.converter": "damped"})
    studies = {"the model": model}
    for seed in range(3):
        frame = scan_frame(plant(TUNINGS["damped"]), 0.01, seed)
        studies[f"a scan with seed {seed}"] = _with_scan(frame, 0.01)
    found = {name: jaxdrsc.schedule(study, "exact") for name, study in studies.items()}
    least = found["the model"].cost_per_h
    rows = [
        (name, f"{one.cost_per_h:,.0f}", f"{one.cost_per_h / least - 1:+.2%}", one.safe)
        for name, one in found.items()
    ]
    show("ieee39 with damped converters", ("known by", "cost per hour", "change", "safe"), rows)


def fixed_voltages(name: str = "ieee39-scan") -> None:
    """Each schedule is judged with the sources' models. The first never reached its judges."""
    study = jaxdrsc.load_study(name, {"schedule.ac": True})
    (scan,), rows = study.converters, []
    sheet = {"withstand_scr": scan.full, "withstand_scr_idle": scan.idle}
    units = tuple(replace(u, converter="") if u.is_source else u for u in study.listed_units)
    fixed = replace(study, listed_units=units).with_settings({"stability.machine": "fixed"})
    variants = {
        "a data sheet, and fixed voltages": fixed.with_settings({f"converters.{scan.name}": sheet}),
        "the scan, and fixed voltages": fixed,
        "the scan, and the sources' models": study,
    }
    for label, variant in variants.items():
        took, found = timed(partial(jaxdrsc.schedule, variant, "exact"))
        modes = jaxdrsc.audit_schedule(study, found.to_frame()).modes
        figures = len(modes.unstable_hours(MEAN)), f"{modes.margins(MEAN).min():.3f}"
        rows.append((label, f"{found.cost_per_h:,.0f}", f"{took:.0f} s", found.safe, *figures))
    header = ("scheduled with", "cost per hour", "time", "called safe", "unstable", "least margin")
    show(f"{study.name} under AC, with its unstable hours at the mean", header, rows)


def _two_vendors(study: jaxdrsc.Study) -> jaxdrsc.Study:
    """Every other plant is the bundled vendor's, and the rest are `published`."""
    names, scanned = cycle(("vendor", "published")), jaxdrsc.load_study(BUNDLED.parent)
    units = [
        replace(u, converter=next(names)) if u.kind == "gfl" else u for u in study.listed_units
    ]
    settings = study.with_settings({"stability.machine": "typical"}).settings
    settings = settings.model_copy(update={"converters": scanned.settings.converters})
    study = replace(study, listed_units=tuple(units), scans=scanned.scans, settings=settings)
    return study.with_settings({"stability.index": "withstand"})


def _day(study: jaxdrsc.Study, gap: float, seconds: float) -> None:
    took, found = timed(partial(jaxdrsc.schedule, study, "exact", gap=gap, time_limit=seconds))
    audit_s, modes = timed(partial(audit_eigenvalues, study, found.record))
    figures = f"{found.cost_per_h:,.0f}", f"{found.gap:.2%}", f"{took:.0f} s", found.safe
    audited = len(modes.unstable_hours()), f"{modes.margins().min():.3f}", f"{audit_s:.0f} s"
    header = ("cost per hour", "gap", "with audits", "safe", "unstable hours", "least margin")
    title = f"{study.name} with typical machines and two vendors"
    show(title, (*header, "one audit by eigenvalues"), [(*figures, *audited)])


def rts() -> None:
    _day(_two_vendors(rts_study()), 0.02, 200)


def large() -> None:
    with tempfile.TemporaryDirectory() as folder:
        study = jaxdrsc.load_study(write_study("2000", Path(folder, "ACTIVSg2000")))
    _day(_two_vendors(study), 0.02, 900)


def z_tool(folder: str) -> None:
    """The grid is the resistance and reactance of its own scan, with a capacitor in series."""
    keys = {"scan": str(Path(folder, "converter.txt").resolve()), "scan_error": 0.01}
    keys |= {"scan_power_flow": str(Path(folder, "power_flow.txt").resolve())}
    keys |= {"scan_base_kv": 220.0, "scan_base_mva": 100.0}
    (scan,) = jaxdrsc.load_study("ieee39", WITHSTAND | {"converters.vendor": keys}).converters
    row = np.loadtxt(Path(folder, "grid.txt"), dtype=complex, skiprows=1)[0]
    ohms = np.linalg.inv(row[1:].reshape(2, 2))[0].real
    r, x = np.abs(ohms) * keys["scan_base_mva"] / keys["scan_base_kv"] ** 2
    ((a, b, c, d),) = linearised(scan.tuning, SetPoint(*scan.scan.model.points[0]))
    omega, one, turn = 100 * np.pi, np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])

    def critical(compensation: float) -> complex:
        line = [omega / x * c, omega / x * (d - r * one - x * turn), -omega / x * one]
        capacitor = [0 * c, omega * compensation * x * one, -omega * turn]
        values = np.linalg.eigvals(np.block([[a, b, 0 * b], line, capacitor]))
        hertz, (low, high) = np.abs(values) / (2 * np.pi), scan.tuning.model.band_hz
        return max(values[(hertz > low) & (hertz < high)], key=np.real)

    share = brentq(lambda compensation: critical(compensation).real, 0.05, 0.7)
    print(
        f"\n{scan.scan.summary}\nIt turns unstable at a series compensation of {share:.1%},", end=""
    )
    print(f" at {abs(critical(share).imag) / (2 * np.pi):.1f} Hz.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (noisy, cost, fixed_voltages, rts, large)}
    for word in sys.argv[1:] or parts:
        name, *arguments = word.split("=", 1)
        (parts | {"z_tool": z_tool})[name](*arguments)
