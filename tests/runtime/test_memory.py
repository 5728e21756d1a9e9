import gc
import weakref

from jaxdrsc.runtime import memory


class Knot:
    def __init__(self):
        self.itself = self


def test_cycles_are_freed_once_in_a_while(monkeypatch):
    gc.disable()
    try:
        knot = weakref.ref(Knot())
        monkeypatch.setattr(memory, "_EVERY_S", float("inf"))
        memory.release_memory()
        assert knot() is not None
        monkeypatch.setattr(memory, "_EVERY_S", 0.0)
        memory.release_memory()
        assert knot() is None
    finally:
        gc.enable()
