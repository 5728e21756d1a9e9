"""`init --kind`, and the account of which kind each generator got and why."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxdrsc.study.errors import StudyError, expected, listed
from jaxdrsc.study.network import Generator

UNLABELLED = "unlabelled"
# What the user may write, as a kind and a technology.
_CHOICES = {
    **{kind: (kind, "") for kind in ("sg", "gfm", "gfl", "other")},
    **{weather: ("gfl", weather) for weather in ("wind", "solar")},
}


class Kinds:
    """The user's word on labels and models, from texts of the form LABEL=KIND."""

    def __init__(self, texts: Sequence[str] = ()) -> None:
        self._chosen: dict[str, str] = {}
        self._seen: set[str] = set()
        for text in texts:
            label, _, kind = (part.strip().casefold() for part in text.rpartition("="))
            if not label:
                raise StudyError(f"--kind '{text}' is not of the form LABEL=KIND, as in GENX=sg")
            if kind not in _CHOICES:
                raise StudyError(f"--kind {text}: '{kind}' is no kind; {expected(kind, _CHOICES)}")
            if self._chosen.setdefault(label, kind) != kind:
                raise StudyError(f"--kind gives '{label}' two kinds; keep one")

    def applied(self, g: Generator) -> Generator:
        """The label in doubt counts first. A word on another label does not lift that doubt."""
        labels = [label.casefold() for label in (g.doubt, *g.labels) if label] or [UNLABELLED]
        self._seen.update(labels)
        if (label := next((x for x in labels if x in self._chosen), None)) is None:
            return g
        kind, technology = _CHOICES[self._chosen[label]]
        if g.doubt and label != labels[0] and kind in ("sg", "gfm"):
            return g
        keeps = ("condenser",) if kind == "sg" else ("wind", "solar", "storage")
        technology = technology or (g.technology if g.technology in keeps else "")
        return replace(g, kind=kind, technology=technology, origin="--kind", doubt="")

    def require_used(self) -> None:
        for label in sorted(self._chosen.keys() - self._seen):
            raise StudyError(
                f"--kind: no generator has the label or model '{label}'; "
                + expected(label, sorted(self._seen))
            )


def kind_notes(generators: Sequence[Generator]) -> list[str]:
    """The labels in doubt, and a line for each kind with its MW by the origin of that kind."""
    sizes: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for g in generators:
        sizes[g.kind]["doubt" if g.doubt else g.origin or "assumption"].append(g.p_max_mw)
    return doubt_notes(generators) + [
        f"kind {kind}: {_total([mw for part in origins.values() for mw in part])}; "
        + "; ".join(f"by {origin}: {_total(mw)}" for origin, mw in origins.items())
        for kind, origins in sorted(sizes.items(), reverse=True)
    ]


def doubt_notes(generators: Iterable[Generator]) -> list[str]:
    sizes = defaultdict(list)
    for g in generators:
        if g.doubt:
            sizes[g.doubt].append(g.p_max_mw)
    ranked = sorted(sizes.items(), key=lambda item: -sum(item[1]))
    found = listed([f"'{label}' ({_total(mw)})" for label, mw in ranked], 50)
    return [
        "these labels or models are not understood, or are at odds with the rest of the files, so "
        f"their generators give no strength: {found}. They are drafted as gfl; say what they are "
        f"with --kind LABEL=KIND, where KIND is one of {', '.join(_CHOICES)}"
    ] * bool(sizes)


def _total(sizes: Sequence[float]) -> str:
    return f"{len(sizes)} unit{'s' * (len(sizes) != 1)}, {sum(sizes):,.0f} MW"
