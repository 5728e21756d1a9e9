import numpy as np
import pytest

from jaxdrsc.limits.selection import selected
from jaxdrsc.scheduling.model.inequalities import Inequalities


@pytest.mark.parametrize("margin", [1e-3, 0.01, 0.1])
def test_tangents_of_a_quarter_circle_become_a_polygon_just_inside_it(margin):
    angle = np.linspace(0, np.pi / 2, 400)
    normals, none = np.column_stack([np.cos(angle), np.sin(angle)]), np.zeros((400, 0))
    rows = selected(Inequalities(0 * angle, normals, none, np.ones(400), none, normals), margin)
    fewest = np.ceil(np.pi / 4 / np.arccos(1 / (1 + margin)))
    assert fewest <= len(rows.bound) <= fewest + 2
    loading = (normals @ rows.plants.T).max(axis=1)
    assert loading.min() >= 1 - 1e-9 and loading.max() <= 1 + margin + 1e-9


def test_a_cut_whose_loading_is_undefined_is_kept():
    none, at_mw = np.zeros((2, 0)), np.array([[1.0, 0.0], [np.nan, np.nan]])
    rows = selected(Inequalities(np.zeros(2), np.eye(2), none, np.ones(2), none, at_mw), 0.01)
    assert len(rows.bound) == 2
