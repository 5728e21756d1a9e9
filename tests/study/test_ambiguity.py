import numpy as np
import pytest
from scipy.stats import norm

from jaxdrsc.study.ambiguity import AMBIGUITY_SETS


def worst_tail(name, k):
    """The most probability below −k, by search over each set's extreme distributions."""
    share = np.linspace(1e-5, 1 - 1e-5, 200_001)
    if name == "gaussian":
        return norm.cdf(-k)
    if name == "moment":  # two points
        return share[np.sqrt((1 - share) / share) >= k].max()
    if name == "symmetric":  # two mirrored points, and the rest at the mean
        return share[np.sqrt(1 / share) >= k].max() / 2
    # An atom at the mode, and a uniform tail below it.
    width = 1 / np.sqrt(share / 3 - share**2 / 4)
    below_mode = share * np.clip(1 - (k + share * width / 2) / width, 0, 1)
    # Or an atom at −k, and a uniform tail above it.
    return max(below_mode.max(), (1 - share)[share * width / 2 >= k].max(initial=0))


@pytest.mark.parametrize("name", AMBIGUITY_SETS)
@pytest.mark.parametrize("eta", [0.6, 0.8, 0.95, 0.99])
def test_each_factor_is_tight_for_its_set(name, eta):
    assert worst_tail(name, AMBIGUITY_SETS[name](eta)) == pytest.approx(1 - eta, abs=1e-4)
