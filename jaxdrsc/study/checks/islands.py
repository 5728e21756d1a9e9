"""What each island of a study needs."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.study.data import StudyData
from jaxdrsc.study.errors import listed


def island_conflicts(study: StudyData) -> Iterator[str]:
    network = study.network
    if network.islands == 1:
        return
    if not study.settings.schedule.demand_areas and network.load_mw.sum() <= 0:
        yield f"{network.name} has no loads by which to share demand among its islands"
    for island in np.flatnonzero(~study.in_island[study.is_source].any(axis=0)).tolist():
        if (following := study.in_island[:, island] & study.is_farm).any():
            names = [unit.name for unit, own in zip(study.units, following, strict=True) if own]
            yield (
                f"{network.island_name(island)} has no source of strength for {listed(names, 5)}; "
                "add an sg or gfm unit there, or a terminal of kind gfm"
            )
