"""What a result file says of how it was made."""

import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import jax

from jaxdrsc import __version__
from jaxdrsc.study.model import Study
from jaxdrsc.study.settings import FORMAT

_LIBRARIES = ("jax", "jaxopt", "numpy", "cvxpy", "clarabel", "highspy", "pyscipopt", "ipyopt")
_version = cache(version)  # each look reads a package's metadata, and a run writes many times


def provenance(study: Study) -> dict[str, Any]:
    settings = study.settings
    return {
        "format": FORMAT,
        "study": study.name,
        "fingerprint": study.fingerprint,
        "index": study.index_name,
        "settings": settings.model_dump(mode="json", exclude_none=True),
        "seeds": {
            name: getattr(settings, name).seed for name in ("surrogate", "uncertainty", "audit")
        },
        "versions": versions(),
        "device": jax.default_backend(),
    }


def versions() -> dict[str, str]:
    own = {"jaxdrsc": __version__, "python": platform.python_version()}
    return own | {name: _version(name) for name in _LIBRARIES}
