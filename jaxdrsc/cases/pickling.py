"""How a surrogate is pickled: with a stand-in for its compiled labelling, which cannot be."""

import copyreg
from dataclasses import fields
from typing import Any

from jaxdrsc.surrogate.fitting import Surrogate, true_labels


def _reduced(surrogate: Surrogate) -> tuple[Any, ...]:
    state = {part.name: getattr(surrogate, part.name) for part in fields(surrogate) if part.init}
    if surrogate.labelling is true_labels:
        del state["labelling"]
    return _restored, (state,)


def _restored(state: dict[str, Any]) -> Surrogate:
    state.setdefault("labelling", true_labels)
    return Surrogate(**state)


copyreg.pickle(Surrogate, _reduced)
