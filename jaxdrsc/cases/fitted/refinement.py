"""Which studies are refined, so that pieces take the place of their one fit."""

from dataclasses import replace

from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import Part
from jaxdrsc.surrogate.fitting import is_enumerated


def wants_refinement(study: Study) -> bool:
    """By default, where the training set is only a sample or the settings were left open.

    Only pieces can hold the index after an outage.
    """
    given = study.settings.surrogate
    if study.outages:
        return True
    return (given.levels is None or given.nu is None) if given.refine is None else given.refine


def uses_one_fit(study: Study) -> bool:
    """Under refinement only the paper's setting tries it: a built-in ratio of one group's output
    in the intact grid, with every commitment listed."""
    if not wants_refinement(study):
        return True
    is_plain = study.custom_index is None and not (study.is_withstand or study.outages)
    return is_plain and len(study.groups) == 1 and is_enumerated(study)


def judged_alone(study: Study, part: Part, limit: float) -> Study:
    """The study of one index in its own units, for this `limit` of the joint index."""
    is_built_in = isinstance(part.rule, str)
    changes = {"limit": part.unscaled(limit), "margin": 0.0}
    stability = study.settings.stability.model_copy(
        update=changes | ({"index": part.rule} if is_built_in else {})
    )
    return replace(
        study,
        settings=study.settings.model_copy(update={"stability": stability}),
        custom_index=None if is_built_in else part.rule,
        supposed_uncertainty=study.uncertainty.of_reactances if is_built_in else study.uncertainty,
    )
