"""Distributionally robust stability-constrained unit commitment, differentiable in JAX.

The names in `__all__` are the public interface. They load on first use, so that the command
line starts without JAX and CVXPY.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Study": "study.model",
    "StudyError": "study.errors",
    "load_study": "inputs.loading",
    "study_from_frames": "inputs.loading",
    "stability_index": "stability.indices",
    "farm_admittance": "stability.indices",
    "spectral_abscissa": "stability.small_signal",
    "coefficient_map": "surrogate.fitting",
    "sensitivities": "surrogate.derivatives",
    "kkt_jacobian": "surrogate.kkt",
    "tune": "surrogate.tuning",
    "moments": "uncertainty.propagation",
    "monte_carlo": "uncertainty.sampling",
    "worst_case": "audit.worst_case",
    "audit_schedule": "audit.verdict",
    "schedule": "cases.pipeline",
    "run": "cases.pipeline",
    "write_results": "report.run_files",
    "sweep": "experiments.sweeps",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxdrsc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxdrsc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
