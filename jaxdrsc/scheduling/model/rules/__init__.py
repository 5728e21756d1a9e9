"""The rules that operators publish, as cuts, with one file for each."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.scheduling.model.cuts import FIRST_RULE, Cuts, tags
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.rules.fault_level import FaultLevel
from jaxdrsc.scheduling.model.rules.inertia import Inertia
from jaxdrsc.scheduling.model.rules.rocof import Rocof
from jaxdrsc.scheduling.model.rules.rule import Rule
from jaxdrsc.scheduling.model.rules.share import NonSynchronousShare

RULES: tuple[type[Rule], ...] = (FaultLevel, Inertia, Rocof, NonSynchronousShare)
_NEAR = 0.01


def rules_in_force(layout: Layout) -> list[Rule]:
    return [rule(layout) for rule in RULES if rule.key in layout.study.settings.rules.in_force]


def rule_cuts(rules: list[Rule], x: np.ndarray, precision: float) -> Iterator[Cuts]:
    """Those that `x` breaks or comes near."""
    for kind, rule in enumerate(rules, FIRST_RULE):
        cuts = rule.cuts(x, precision)
        yield cuts._replace(tag=tags(kind, cuts.tag)).where(cuts.shortfall(x) > -_NEAR)
