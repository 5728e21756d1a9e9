"""Values that are nested too deeply for Python are refused as any other bad input is."""

import pytest

from jaxdrsc import StudyError
from jaxdrsc.results.files import write_together
from jaxdrsc.results.stored import load_results

# The lesser depths pass the parsers, and would fail later in a copy or a message.
DEPTHS = (400, 900, 2000)
PANDAPOWER = '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": LISTS}'
MATPOWER = "function mpc = a\nmpc.version = '2';\n"


def nested(text, depth):
    for word, (opens, closes) in {"LISTS": "[]", "ROUND": "()", "TABLES": ("{a=", "}")}.items():
        text = text.replace(word, f"{opens * depth}1{closes * depth}")
    return text.replace("DOTS", "a." * depth + "a")


def is_refused_in_one_line(outcome):
    code, _, errors = outcome
    return code == 2 and len(errors.splitlines()) == 1 and len(errors) < 500


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "format = LISTS"),
        ("a.toml", "format = 1\nstability = TABLES"),
        ("a.toml", "format = 1\nDOTS = 1"),
        ("a.json", "LISTS"),
        ("a.json", '{"time_periods": LISTS}'),
        ("a.json", '{"bus": LISTS, "baseMVA": 100, "branch": {}, "gen": {}}'),
        ("a.json", PANDAPOWER),
        ("a.m", MATPOWER + "mpc.baseMVA = ROUND;"),
        ("a.m", MATPOWER + "mpc.bus = LISTS;"),
        ("a.m", MATPOWER + "mpc.bus = [1 ROUND];"),
    ],
)
def test_files(cli, tmp_path, name, text, depth):
    (path := tmp_path / name).write_text(nested(text, depth))
    words = ["check", path] if name == "a.toml" else ["init", path, "--out", tmp_path / "out"]
    assert is_refused_in_one_line(cli(*words))


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("text", ["stability.limit=LISTS", "rules=TABLES", "converters.DOTS=1"])
def test_options(cli, folder, text, depth):
    assert is_refused_in_one_line(cli("check", folder, "--set", nested(text, depth)))


@pytest.mark.parametrize("depth", DEPTHS)
def test_results_are_refused_and_can_be_replaced(tmp_path, depth):
    text = '{"format": 1, "cases": {}, "settings": LISTS}'
    (tmp_path / "results.json").write_text(nested(text, depth))
    with pytest.raises(StudyError, match="nested more than 50 deep"):
        load_results(tmp_path)
    write_together(tmp_path, {"results.json": b"new"}, listing="results.json")
    assert (tmp_path / "results.json").read_bytes() == b"new"
