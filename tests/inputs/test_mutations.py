"""A damaged file gives a study or a StudyError, and nothing else."""

from contextlib import suppress
from pathlib import Path

import pytest

from jaxdrsc import StudyError
from jaxdrsc.inputs.template import draft_study
from tests.support.grid_files import as_matpower, as_raw, mutated, random_grid

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("version", [None, *range(30, 36)])
def test_networks(tmp_path, version):
    path = tmp_path / ("grid.raw" if version else "grid.m")
    for seed in range(80):
        grid = random_grid(seed, size=4)
        text = as_raw(grid, version, seed) if version else as_matpower(grid, seed)
        path.write_text(mutated(text, seed))
        with suppress(StudyError):
            draft_study(str(path), [])


def test_dynamics(tmp_path):
    for seed in range(120):
        (tmp_path / "a.dyr").write_text(mutated((EXAMPLES / "valley.dyr").read_text(), seed))
        with suppress(StudyError):
            draft_study(str(EXAMPLES / "valley.raw"), [], tmp_path / "a.dyr")
