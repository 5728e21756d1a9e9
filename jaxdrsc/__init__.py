"""Distributionally robust stability-constrained unit commitment, differentiable in JAX.

The names in `__all__` are the public interface. They load on first use, so that the command
line starts without JAX and CVXPY.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdrsc.audit.index.worst_case import worst_case
    from jaxdrsc.audit.verdict import audit_schedule
    from jaxdrsc.dynamics.small_signal import spectral_abscissa
    from jaxdrsc.experiments.sweeps import sweep
    from jaxdrsc.inputs.loading import load_study, study_from_frames
    from jaxdrsc.inputs.pypsa.draft import study_from_pypsa
    from jaxdrsc.limits.many_days import derive_limits
    from jaxdrsc.limits.of_schedule import limit_equations
    from jaxdrsc.pipeline import run, schedule
    from jaxdrsc.report.run_files import write_results
    from jaxdrsc.results.export.hours import export
    from jaxdrsc.results.pypsa.limits import add_limits
    from jaxdrsc.results.pypsa.schedules import schedule_from_pypsa, schedule_to_pypsa
    from jaxdrsc.results.stored import load_results
    from jaxdrsc.schedules.cone import stability_constraints
    from jaxdrsc.stability.indices import farm_admittance, stability_index
    from jaxdrsc.study.errors import StudyError
    from jaxdrsc.study.model import Study
    from jaxdrsc.surrogate.derivatives import sensitivities
    from jaxdrsc.surrogate.fitting import coefficient_map
    from jaxdrsc.surrogate.kkt import kkt_jacobian
    from jaxdrsc.surrogate.parts import feature_map, training_set
    from jaxdrsc.surrogate.tuning import tune
    from jaxdrsc.uncertainty.propagation import moments
    from jaxdrsc.uncertainty.sampling import monte_carlo
    from jaxdrsc.uncertainty.taylor import moment_map

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# Editors read `__all__` only if it is written out. A test holds the three lists equal.
__all__ = [
    "Study",
    "StudyError",
    "add_limits",
    "audit_schedule",
    "coefficient_map",
    "derive_limits",
    "export",
    "farm_admittance",
    "feature_map",
    "kkt_jacobian",
    "limit_equations",
    "load_results",
    "load_study",
    "moment_map",
    "moments",
    "monte_carlo",
    "run",
    "schedule",
    "schedule_from_pypsa",
    "schedule_to_pypsa",
    "sensitivities",
    "spectral_abscissa",
    "stability_constraints",
    "stability_index",
    "study_from_frames",
    "study_from_pypsa",
    "sweep",
    "training_set",
    "tune",
    "worst_case",
    "write_results",
]
_HOMES = {
    "Study": "study.model",
    "StudyError": "study.errors",
    "load_study": "inputs.loading",
    "study_from_frames": "inputs.loading",
    "study_from_pypsa": "inputs.pypsa.draft",
    "add_limits": "results.pypsa.limits",
    "derive_limits": "limits.many_days",
    "limit_equations": "limits.of_schedule",
    "schedule_from_pypsa": "results.pypsa.schedules",
    "schedule_to_pypsa": "results.pypsa.schedules",
    "stability_index": "stability.indices",
    "farm_admittance": "stability.indices",
    "spectral_abscissa": "dynamics.small_signal",
    "coefficient_map": "surrogate.fitting",
    "sensitivities": "surrogate.derivatives",
    "kkt_jacobian": "surrogate.kkt",
    "tune": "surrogate.tuning",
    "moments": "uncertainty.propagation",
    "monte_carlo": "uncertainty.sampling",
    "worst_case": "audit.index.worst_case",
    "audit_schedule": "audit.verdict",
    "schedule": "pipeline",
    "run": "pipeline",
    "write_results": "report.run_files",
    "sweep": "experiments.sweeps",
    "export": "results.export.hours",
    "load_results": "results.stored",
    "moment_map": "uncertainty.taylor",
    "training_set": "surrogate.parts",
    "feature_map": "surrogate.parts",
    "stability_constraints": "schedules.cone",
}


def _load(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxdrsc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxdrsc.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # a checker that saw this would accept any misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
