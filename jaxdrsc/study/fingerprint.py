"""A digest that is the same for the same study, in every release."""

import hashlib
from typing import Any

import numpy as np

from jaxdrsc.study.data import StudyData
from jaxdrsc.study.demand import megawatt_columns
from jaxdrsc.study.own.constraints import numbers
from jaxdrsc.study.reactive import voltage_limits
from jaxdrsc.study.settings import ScanKeys, Settings

# These count in the fingerprint only where given, so that a study without them keeps its own.
_LATER_SETTINGS = (
    *("allow_shedding", "reserve_profile", "reserve_respects_ramps"),
    *("demand_areas", "start", "ac", "switch_shunts", "switch_taps", "voltage_band_pu"),
)
_LATER_UNCERTAINTY = {"samples", "distribution", "degrees_of_freedom"}
_LATER_STABILITY = ("converter", "machine", "constant_power_share", "load_lag_s")
_LATER_SECTIONS = ("security", "rules", "strength", "converters")


def fingerprint(study: StudyData) -> str:
    net = study.network
    digest = hashlib.sha256(repr((study.listed_units, net.base_mva)).encode())
    plan, default = study.settings.schedule, Settings()
    unused = {
        key for key in _LATER_SETTINGS if getattr(plan, key) == getattr(default.schedule, key)
    }
    exclude: dict[str, Any] = {"schedule": unused, "uncertainty": _LATER_UNCERTAINTY}
    for name in _LATER_SECTIONS:
        if getattr(study.settings, name) == getattr(default, name):
            exclude[name] = True
    exclude["stability"] = {
        k for k in _LATER_STABILITY if getattr(study.settings.stability, k) is None
    }
    if not (study.settings.security.ac or study.settings.security.voltage_band_pu):
        exclude.setdefault("security", {"ac", "voltage_band_pu"})
    if not study.scans:
        exclude.setdefault("converters", {"__all__": set(ScanKeys.model_fields)})
    digest.update(study.settings.model_dump_json(exclude=exclude).encode())
    profiles = study.profiles
    arrays = [net.buses, net.load_mw, net.ends, net.x_pu, net.tap, net.shift_rad, net.rating_mw]
    arrays += [profiles.demand_mw, profiles.availability(study.units)]
    if any(unit.min_profile for unit in study.units):
        arrays.append(profiles.least(study.units))
    if isinstance(study.settings.security.emergency_ratings, str):
        arrays.append(net.higher_ratings_mw)
    arrays += [profiles.megawatts[name] for name in megawatt_columns(plan)]
    arrays += profiles.prices.values()
    for array in (*arrays, *(_ac_arrays(study) if plan.ac else ())):
        digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
    if study.custom_index is not None:
        digest.update(study.custom_index.program(*study.typical_point).encode())
    digest.update(_described_uncertainty(study))
    machines = study.settings.stability.machine
    ratings = [u.rating_mva for u in study.sources if u.has_model(machines) or u.fault_current_pu]
    for later in (*ratings, *(scan.digest for scan in study.scans)):
        digest.update(repr(later).encode())
    for own in study.own_converters:
        digest.update(repr((own.name, own.gains, own.model.guess, own.program)).encode())
    for rows in study.own_rows.values():
        for array in numbers(rows):
            digest.update(array.astype(float).tobytes())
    return digest.hexdigest()


def grid_fingerprint(study: StudyData) -> str:
    """Of the network, the units and the scheduled hours, which an exported hour is made from."""
    net, profiles, hours = study.network, study.profiles, slice(study.hours)
    digest = hashlib.sha256(repr((study.listed_units, net.base_mva)).encode())
    for array in (
        *(net.buses, net.load_mw, net.ends, net.x_pu, net.tap, net.shift_rad, *_ac_arrays(study)),
        *(net.rating_mw, net.higher_ratings_mw, *([study.reactive.v_set_pu] if net.ac else [])),
        *(profiles.demand_mw[hours], profiles.availability(study.units)[hours]),
        profiles.least(study.units)[hours],
        *(profiles.megawatts[name][hours] for name in study.settings.schedule.demand_areas or ()),
    ):
        digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
    return digest.hexdigest()


def _ac_arrays(study: StudyData) -> list[np.ndarray]:
    if (ac := study.network.ac) is None:
        return []
    arrays = [ac.load_mvar, ac.shunt_mva.real, ac.shunt_mva.imag, ac.r_pu, ac.charging_pu]
    mvar = study.reactive.q_min_mvar, study.reactive.q_max_mvar
    arrays += [np.array([c.bus, c.is_smooth, c.now, *c.steps]) for c in study.controls.values()]
    return [*arrays, *voltage_limits(study.network), *(np.round(end, 6) + 0.0 for end in mvar)]


def _described_uncertainty(study: StudyData) -> bytes:
    """What `_LATER_UNCERTAINTY` leaves out. It is empty for a study that uses none of it."""
    given, supposed = study.settings.uncertainty, study.supposed_uncertainty
    parts = [given.distribution, given.degrees_of_freedom, study.own_parameters]
    text = repr(parts).encode() if any(parts) else b""
    if study.samples is not None:
        text += repr(study.samples.columns).encode() + study.samples.values.tobytes()
    return text + (supposed.mean.tobytes() + supposed.factor.tobytes() if supposed else b"")
