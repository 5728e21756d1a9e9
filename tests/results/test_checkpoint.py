import json
import subprocess
import sys

import pytest

import jaxdrsc
from jaxdrsc.pipeline import Interrupted

KILLED_IN_THE_AUDIT = """
import os, signal, jaxdrsc.schedules.schedule as stage, jaxdrsc.cli as cli
audit, calls = stage.audit_record, []

def dying(*arguments):
    calls.append(1)
    return audit(*arguments) if len(calls) == 1 else os.kill(os.getpid(), signal.SIGKILL)

stage.audit_record = dying
cli.main()
"""


def test_a_run_that_is_killed_in_its_audit_leaves_the_schedule(folder, small, tmp_path):
    out = tmp_path / "out"
    words = ["run", folder, "--case", "none,exact,robust", "--out", out]
    ended = subprocess.run(
        [sys.executable, "-c", KILLED_IN_THE_AUDIT, *words], capture_output=True, text=True
    )
    assert ended.returncode == -9 and str(out) in ended.stderr
    stored = jaxdrsc.load_results(out)
    assert stored.content["unfinished"] == ["exact", "robust"]
    none, exact = stored["none"], stored["exact"]
    assert none.audited and none.figures["violation_rate"] > 0
    assert (exact.audited, exact.safe, exact.reason) == (False, False, "not_audited")
    assert exact.status != "optimal" and "NOT audited" in repr(exact)
    audit = jaxdrsc.audit_schedule(small, out / "schedule.csv", "exact")
    assert audit.passed and audit.cost_per_h == pytest.approx(exact.cost_per_h)


@pytest.mark.parametrize("step", ["exact: auditing", "exact: finding the weak", "valuing"])
def test_ctrl_c_at_any_step_keeps_what_was_solved(small, tmp_path, step):
    def interrupt(text):
        if text.startswith(step):
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stop:
        jaxdrsc.run(small, "none,exact", progress=interrupt, keep_in=tmp_path / "kept")
    jaxdrsc.write_results(stop.value.run, tmp_path / "written")
    for name in ("kept", "written"):
        exact = jaxdrsc.load_results(tmp_path / name)["exact"]
        assert exact.audited == exact.safe == (step != "exact: auditing")
        assert len(exact.to_frame()) == 15
    assert ("NOT AUDITED" in (tmp_path / "written/report.html").read_text()) != exact.audited


def test_a_run_that_solves_nothing_leaves_earlier_results(small, tmp_path):
    (tmp_path / "results.json").write_text("earlier")

    def interrupt(text):
        if text == "none: solving":
            raise KeyboardInterrupt

    with pytest.raises(Interrupted):
        jaxdrsc.run(small, "none", progress=interrupt, keep_in=tmp_path)
    assert (tmp_path / "results.json").read_text() == "earlier"


def test_advice_can_be_skipped_or_cut_short(cli, folder, small, tmp_path):
    assert cli("run", folder, "--case", "exact", "--no-advice", "--out", tmp_path / "o")[0] == 0
    content = json.loads((tmp_path / "o/results.json").read_text())
    assert content["appraisal"] is None and content["cases"]["exact"]["safe"]
    ruled = small.with_settings({"rules.non_synchronous_share": 0.5})
    hurried = jaxdrsc.run(ruled, "exact", advice_time=1e-6)
    assert hurried.premiums().cost_per_h.isna().all()
    assert any("no time to solve exact without" in remark for remark in hurried.remarks)
    code, _, errors = cli("run", folder, "--advice-time", "-1", "--out", tmp_path / "o")
    assert (code, "advice time is -1" in errors) == (2, True)


def test_input_that_proves_bad_in_a_later_case_leaves_earlier_results(small, tmp_path):
    jaxdrsc.write_results(jaxdrsc.schedule(small, "exact"), tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def refuse(text):
        if text == "exact: solving":
            assert list(jaxdrsc.load_results(tmp_path)) == ["none"]
            raise jaxdrsc.StudyError("bad")

    with pytest.raises(jaxdrsc.StudyError, match="bad"):
        jaxdrsc.run(small, "none,exact", progress=refuse, keep_in=tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_report_that_does_not_fit_on_the_disk_leaves_earlier_results(cli, folder, tmp_path):
    resource, out = pytest.importorskip("resource"), tmp_path / "out"
    assert cli("run", folder, "--case", "exact", "--no-advice", "--out", out)[0] == 0
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["report.html"]) // 4, limits[1]))
    try:
        code, _, errors = cli("run", folder, "--case", "none", "--no-advice", "--out", out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, "solved so far" in errors, "cannot write" in errors) == (2, True, True)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
