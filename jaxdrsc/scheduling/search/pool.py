"""The cut pool: every cut that has been binding, in whichever LP found it."""

from collections import OrderedDict
from collections.abc import Callable
from threading import Lock

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts

_SHARED, _MOST_FLOATS = 4000, 4_000_000
_PER_NODE = 120


class CutPool:
    """`is_shared` says which cuts hold in every hour, and so can serve the others."""

    def __init__(self, width: int, nodes: int, is_shared: Callable[[Cuts], np.ndarray]) -> None:
        self.is_shared = is_shared
        size = min(_SHARED, _MOST_FLOATS // max(width, nodes))
        self._weights, self._least = np.zeros((size, width)), np.zeros(size)
        self._tag, self._keys = np.zeros(size, dtype=int), OrderedDict[bytes, int]()
        self._binding = OrderedDict[tuple[int, bytes], tuple]()
        self._most_binding = max(min(_PER_NODE * nodes, 10 * _MOST_FLOATS // width), 1000)
        self._lock = Lock()

    def add(self, cuts: Cuts) -> None:
        """Once the pool is full, the cuts that were binding longest ago make way."""
        with self._lock:
            for node, weights, least, tag, shared in zip(*cuts, self.is_shared(cuts), strict=True):
                key = np.append(weights, least).tobytes()
                if shared:
                    self._share(key, weights, least, tag)
                self._binding.pop((node, key), None)
                self._binding[node, key] = (node, tag)
            while len(self._binding) > self._most_binding:
                self._binding.popitem(last=False)

    def _share(self, key: bytes, weights: np.ndarray, least: float, tag: int) -> None:
        if (slot := self._keys.pop(key, None)) is None:
            full = len(self._keys) == len(self._least)
            slot = self._keys.popitem(last=False)[1] if full else len(self._keys)
            self._weights[slot], self._least[slot], self._tag[slot] = weights, least, tag
        self._keys[key] = slot

    def most_broken(self, x: np.ndarray) -> Cuts:
        """For each node, the cut that `x` breaks most or is nearest to breaking."""
        with self._lock:
            if not (count := len(self._keys)):
                return no_cuts(x.shape[1])
            slot = (self._least[:count, None] - self._weights[:count] @ x.T).argmax(axis=0)
            return Cuts(np.arange(len(x)), self._weights[slot], self._least[slot], self._tag[slot])

    def binding(self, most: int = 0) -> Cuts:
        """The `most` latest cuts, or all, each at the nodes where it was binding."""
        with self._lock:
            latest = list(self._binding.items())[-most:]
        if not latest:
            return no_cuts(self._weights.shape[1])
        rows = np.array([np.frombuffer(key) for (_, key), _ in latest])
        node, tag = np.array([place for _, place in latest]).T
        return Cuts(node, rows[:, :-1], rows[:, -1], tag)
