"""A study's sensitivities and moments, set against Monte Carlo if asked."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from jaxdrsc.experiments.clusters import dask_client
from jaxdrsc.report.sensitivity import moments_table, write_sensitivity
from jaxdrsc.study.model import Study
from jaxdrsc.uncertainty.propagation import sensitivities_and_moments
from jaxdrsc.uncertainty.sampling import monte_carlo


def validate_moments(
    study: Study, out: Path, samples: int, scheduler: str | None, progress: Callable[[str], None]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Writes sensitivity.json, and returns the table of moments and any doubts about them."""
    seed, drawn = study.settings.uncertainty.seed, None
    if samples:
        with dask_client(scheduler, 1) if scheduler else nullcontext() as client:
            drawn = monte_carlo(study, samples, seed, client=client, progress=progress)
    progress("differentiating the regression")
    slopes, moments = sensitivities_and_moments(study)
    write_sensitivity(out, study, slopes, moments, drawn, {"samples": samples, "seed": seed})
    return moments_table(moments, drawn), moments.warnings
