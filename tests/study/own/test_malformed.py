"""A user's function that cannot be used gets one error, which names it."""

import numpy as np
import pytest

import jaxdrsc


@pytest.mark.parametrize(
    "index",
    [
        lambda online, mw, p: (mw.sum(), mw),
        lambda online, mw, p: None,
        lambda online, mw, p: np.asarray(mw).sum(),
        lambda online, mw: mw.sum(),
        lambda online, mw, p: online @ mw,
        lambda online, mw, p: 1j * mw.sum(),
    ],
)
def test_an_index_that_cannot_be_traced_is_named(small, index):
    with pytest.raises(jaxdrsc.StudyError, match="the index <lambda> must be a JAX function"):
        jaxdrsc.schedule(small.with_index(index, 2.0), "nominal")


@pytest.mark.parametrize("side", [np.inf, -np.inf])
def test_an_equation_with_an_infinite_side_is_refused(small, side):
    with pytest.raises(jaxdrsc.StudyError, match="not finite"):
        small.with_constraints(lambda online, mw: mw[:, 0] == side)
