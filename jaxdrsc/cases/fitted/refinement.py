"""Which studies are refined, so that pieces take the place of their one fit."""

from dataclasses import replace

from jaxdrsc.stability.worst_point.backends import is_large
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import Part
from jaxdrsc.surrogate.fitting import is_enumerated, is_small

# On a large grid a piece takes many seconds, and this many groups need hundreds of them.
_MOST_GROUPS = 40


def wants_refinement(study: Study) -> bool:
    """By default, where the training set is only a sample or the settings were left open.

    Only pieces can hold the index after an outage.
    """
    given = study.settings.surrogate
    if study.outages:
        return True
    return (given.levels is None or given.nu is None) if given.refine is None else given.refine


def uses_one_fit(study: Study) -> bool:
    """A large sampled fit takes long and is rarely accepted, so refinement starts without it.

    So it does with several indices, whose least one fit describes badly.
    """
    is_cheap = is_small(study) or is_enumerated(study)
    return not wants_refinement(study) or (is_cheap and not study.has_several_indices)


def outgrows_pieces(study: Study) -> bool:
    return study.is_coupled and len(study.groups) > _MOST_GROUPS and is_large(study)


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
