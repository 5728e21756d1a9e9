"""The report, as headless Chromium shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import jaxdrsc
from jaxdrsc.report import run_figures
from tests.support.systems import changed, write_study

SCRIPT = "<script>document.title='x'</script>$a_"
PROBE = """<iframe id="page" src="report.html" width="400" onload="
const d = this.contentDocument;
document.getElementById('found').textContent = JSON.stringify({
  title: d.title, scripts: d.scripts.length, text: d.body.innerText,
  alerts: [...d.querySelectorAll('[role=alert]')].map(e => e.innerText),
  images: [...d.images].map(i => [i.naturalWidth, i.alt, i.src.slice(0, 5)]),
  overflow: d.documentElement.scrollWidth - d.documentElement.clientWidth,
})"></iframe><pre id="found"></pre>"""
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--allow-file-access-from-files",
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("page"), changed(A={"name": SCRIPT}))
    study = jaxdrsc.load_study(folder, {"surrogate.nu": 6, "stability.limit": 3})
    return jaxdrsc.run(study, "none,robust,exact")


def test_in_a_browser(result, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser and not os.environ.get("JAXDRSC_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not installed")
    jaxdrsc.write_results(result, tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    command = [
        browser,
        *FLAGS,
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    dom = subprocess.check_output(
        [*command, "--dump-dom", (tmp_path / "probe.html").as_uri()], text=True, timeout=120
    )
    page = json.loads(html.unescape(re.search('<pre id="found">(.*)</pre>', dom, re.S)[1]))

    assert (page["title"], page["scripts"], page["overflow"]) == (
        f"Schedules for {result.study.name}",
        0,
        0,
    )
    assert [alert[:37] for alert in page["alerts"]] == ["Warning: robust MISSES ITS CONFIDENCE"]
    answer = f"ambiguity set is exact, at {result['exact'].cost_per_h:,.0f} per hour."
    assert page["text"].index(answer) < page["text"].index("Commitment")
    assert SCRIPT in page["text"]
    assert "surrogate.nu = 6.0" in page["text"]
    assert len(page["images"]) == 9
    assert all(width > 0 and alt and source == "data:" for width, alt, source in page["images"])


@pytest.mark.parametrize(
    "name", ["comparison", "dispatch", "wind_and_machines", "index_band", "prices"]
)
def test_every_numeric_axis_has_a_unit(result, name):
    for axes in getattr(run_figures, name)(list(result.schedules.values())).axes:
        assert "(" in axes.get_xlabel()
        assert "(" in axes.get_ylabel() or name == "comparison"


def test_a_run_shows_as_a_table_in_a_notebook(result):
    assert result.to_frame().loc["exact", "cost_per_h"] == result["exact"].cost_per_h
    assert "<th>robust</th>" in result._repr_html_()
