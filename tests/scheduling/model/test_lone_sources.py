"""The tighter cuts, against every whole commitment."""

from itertools import product

import numpy as np
import pytest

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.lone_sources import LoneSources
from jaxdrsc.study.ambiguity import safety_factor


@pytest.mark.parametrize("outages", ["none", "all"])
def test_they_cut_off_no_stable_commitment_and_more_of_the_fractions(bundled, outages):
    study = bundled("ieee39").with_settings({"security.outages": outages})
    layout, radius = Layout(study), safety_factor(study)
    plain, tight = ExactConstraint(study, radius), ExactConstraint(study, radius)
    tight.strength.lone_sources = LoneSources(tight.cases.ellipsoid(0))
    free, rng = list(study.switchable), np.random.default_rng(0)
    whole = np.ones((2 ** len(free), len(study.sources)))
    whole[:, free] = list(product((0, 1), repeat=len(free)))
    stable = layout.row(online=whole, need=plain.need_range(whole)[1][:, None])
    shares = np.ones((6, len(study.sources)))
    shares[:, free] = rng.random((6, len(free)))
    x = layout.row(online=shares, need=plain.need_range(shares)[1][:, None])
    cuts = tight.cuts(layout, x, 1e-6)
    assert (stable @ cuts.weights.T >= cuts.least - 1e-5).all()
    assert plain.cuts(layout, x, 1e-6).shortfall(x).max() < 1e-4 and cuts.shortfall(x).max() > 0.01
