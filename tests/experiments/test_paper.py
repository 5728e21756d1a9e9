import pandas as pd

from jaxdrsc.experiments.paper.reproduction import EXPERIMENTS


def test_a_quick_reproduction(cli, tmp_path):
    assert cli("reproduce", "--quick", "--out", tmp_path)[0] == 0
    tables = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in EXPERIMENTS}
    page = (tmp_path / "paper.html").read_text()
    assert "QUICK RUN" in page
    assert page.count("<img") == len(list(tmp_path.glob("*.pdf"))) == 7
    at_6_gw = tables["wind"].query("wind_gw == 6").set_index("case")
    assert at_6_gw.cost_per_h["none"] < at_6_gw.cost_per_h["nominal"] < at_6_gw.cost_per_h["robust"]
    assert at_6_gw.violation_pct["robust"] == at_6_gw.violation_pct["exact"] == 0
    assert (tables["timing"].seconds_per_step > 0).all()

    assert cli("reproduce", "--quick", "--only", "hourly", "--out", tmp_path)[0] == 0
    assert {path.stem for path in tmp_path.iterdir()} == {"hourly", "paper"}
    assert cli("reproduce", "--only", "hourli", "--out", tmp_path)[0] == 2
