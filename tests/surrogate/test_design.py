"""Every way to multiply by X equals the matrix written out."""

from itertools import pairwise

import jax
import numpy as np
import pytest

from jaxdrsc.surrogate.design import build_design
from jaxdrsc.surrogate.features import Feature, feature_values
from jaxdrsc.surrogate.training import TrainingSet
from tests.support.oracles import assert_near


@pytest.mark.parametrize(
    ("switchable", "groups", "levels", "enumerated"),
    [
        ((0, 2, 3, 4, 5), 1, 3, True),
        ((1, 4), 2, 14, True),
        ((3,), 1, 2, True),
        ((0, 2, 5), 1, 3, False),
    ],
)
def test_products_with_pairs_and_pruned_features(switchable, groups, levels, enumerated):
    rng, count = np.random.default_rng(0), 2 ** len(switchable)
    online = np.ones((count, 6))
    online[:, switchable] = (np.arange(count)[:, None] >> np.arange(len(switchable))) & 1
    wind = rng.random((levels, count, groups))
    terms = [(), *((i,) for i in switchable[::-1]), *pairwise(switchable)]
    features = [Feature("", term, group) for term in terms for group in (None, *range(groups))]
    del features[1]
    training = TrainingSet(online, wind, switchable if enumerated else None)
    x = feature_values(features, np.tile(online, (levels, 1)), wind.reshape(-1, groups))
    k, y = rng.normal(size=len(features)), rng.random((levels, count))

    @jax.jit
    def products(design):
        summed = design.weighted(y, 1).transposed_times(y[:1])
        return design.times(k).ravel(), design.transposed_times(y), design.gram(y), summed

    expected = (x @ k, y.ravel() @ x, (x.T * y.ravel()) @ x, (y * y[:1]).ravel() @ x)
    for found, plain in zip(products(build_design(features, training)), expected, strict=True):
        assert_near(found, plain, 1e-13)
