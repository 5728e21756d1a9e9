import json

import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.report.converters import converter_section


@pytest.fixture(scope="module")
def result(small):
    settings = {"stability.converter": "published", "stability.limit": 3.6}
    return jaxdrsc.run(small.with_settings(settings), "none,exact")


def test_the_recommended_schedule_settles_where_none_swings(result):
    assert result["exact"].safe and not result["none"].safe
    panels = converter_section(result, result.featured)["swing_figure"].axes
    held, free = (np.abs(panel.lines[0].get_ydata() - 1) for panel in panels)
    assert held[-200:].max() < held[:200].max() / 2
    assert free[-200:].max() > 2 * free[:200].max()


def test_the_files_and_the_audit_command_say_where_it_is_unstable(result, tmp_path, folder, cli):
    jaxdrsc.write_results(result, tmp_path / "out")
    cases = json.loads((tmp_path / "out/results.json").read_text())["cases"]
    assert cases["exact"]["eigenvalues"]["stable"]
    table = jaxdrsc.load_results(tmp_path / "out")["none"].tables["modes"]
    assert sorted(set(table.hour[~table.stable])) == cases["none"]["eigenvalues"]["unstable_hours"]
    assert table.margin.to_numpy() == pytest.approx(result["none"].modes().margin.to_numpy())
    assert "Stability by eigenvalues" in (tmp_path / "out/report.html").read_text("utf-8")
    words = "audit", folder, tmp_path / "out/schedule.csv", "--set", "stability.limit=0.1"
    code, output, _ = cli(*words)
    assert code == 0 and "names no converter" in " ".join(output.split())
    code, output, _ = cli(*words, "--set", "stability.converter=published")
    assert code == 1 and "none: is unstable by its eigenvalues" in output


def test_a_study_without_a_converter_is_told_what_its_index_assumes(small):
    run = jaxdrsc.run(small, "none")
    assert sum("stable at a short-circuit ratio of 2 " in line for line in run.remarks) == 1
    with pytest.raises(jaxdrsc.StudyError, match="modelled converter"):
        run["none"].modes()
