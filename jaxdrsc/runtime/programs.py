"""Keep a compiled program under a key that is known before tracing, which a later run then skips.

The key names everything that the program depends on: this package's source, the function, the
structure and shapes of its arguments, the libraries with their settings, and the processor.
"""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxdrsc.runtime.cache import cache_folder, read_entry, write_entry
from jaxdrsc.runtime.threads import thread_count

_PACKAGE = Path(__file__).parent.parent


class Unnamed(Exception):
    """No text can stand for this part of a program, as for a user's own index."""


def describe(value: Any) -> str:
    """Text that is the same in another process only if the value is."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.integer):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return describe((value.node_data(), *value.children()))
    if isinstance(value, tuple | list):
        return f"{describe(type(value))}({', '.join(map(describe, value))})"
    if any(value is kind for kind in (tuple, list, dict, type(None))):
        return value.__name__
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    if module.partition(".")[0] == _PACKAGE.name:
        # A closure, or a transformed function, carries a name that is not its own.
        found: Any = sys.modules.get(module)
        for part in name.split("."):
            found = getattr(found, part, None)
        if value is found or value is getattr(found, "compiles", None):
            return f"{module}.{name}"
    raise Unnamed


def kept_program(name: str, arguments: PyTreeDef, build: Callable[[], Compiled]) -> Compiled:
    """The program that an earlier run kept, or else `build()`, which is then kept."""
    folder = cache_folder()
    # A user who has set up JAX's own cache, or turned it off, gets just that.
    own = jax.config.values["jax_compilation_cache_dir"]
    if folder is None or own or not jax.config.values["jax_enable_compilation_cache"]:
        return build()
    if not _source_is_as_imported():
        return build()
    key = hashlib.sha256(repr((name, _SOURCE, _surroundings())).encode()).hexdigest()
    if content := read_entry(folder, key):
        with suppress(Exception):  # whatever keeps it from loading, compiling again mends it
            return _load(content, arguments)
    program = build()
    with suppress(Exception):  # not every device's programs can be saved
        code, _, results = serialize_executable.serialize(program)
        write_entry(folder, key, pickle.dumps((code, results)))
    return program


def _load(content: bytes, arguments: PyTreeDef) -> Compiled:
    _link_lapack()
    code, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, arguments, results)


@cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK while it lowers a factorisation. Without that a loaded one crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))


def _surroundings() -> tuple:
    device = jax.devices()[0]
    return (
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__, _jaxopt_version()),
        (device.device_kind, device.client.platform_version, _processor(), thread_count()),
        (os.environ.get("XLA_FLAGS"), sorted(jax.config.values.items())),
    )


@cache
def _jaxopt_version() -> str:
    from importlib.metadata import version

    return version("jaxopt")


@cache
def _processor() -> tuple[str, ...]:
    """Machines that share a home folder may have different instructions."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text("utf-8").partition("\n\n")[0].splitlines()
        if found := [
            line for line in lines if line.startswith(("model name", "flags", "Features"))
        ]:
            return tuple(found)
    return platform.machine(), platform.node()


def _source_digest() -> str | None:
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_SOURCE = _source_digest()


def _source_is_as_imported() -> bool:
    """After an edit or an upgrade, nobody can say which version this process is running."""
    return _SOURCE is not None and _source_digest() == _SOURCE
