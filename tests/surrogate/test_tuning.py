from contextlib import suppress
from itertools import product

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.surrogate.choice import least_backoff, score
from jaxdrsc.surrogate.fitting import fit_surrogate


@pytest.mark.slow
def test_tuning_beats_a_five_by_five_grid(bundled):
    """Each grid point is also given the backoff that makes it safe."""
    study, grid = bundled("ieee39"), []
    for nu, r in product([0.05, 0.1, 0.2, 0.4, 0.8], [0.5, 4, 30, 200, 1000]):
        with suppress(jaxdrsc.StudyError):
            fit = fit_surrogate(study.with_settings({"surrogate.nu": nu, "surrogate.steepness": r}))
            grid.append(score(fit.labels, fit.fitted - least_backoff(fit.labels, fit.fitted, 2), 2))
    found = jaxdrsc.tune(study)
    tuned = fit_surrogate(study.with_settings(found.settings))
    assert tuned.score == found.training
    assert not np.any((tuned.fitted >= 2) & (tuned.labels < 2))
    assert len(grid) > 15
    assert found.training.stable_rejected <= min(grid).stable_rejected
    assert 0 < sum(found.held_out) < found.held_out_points / 10
