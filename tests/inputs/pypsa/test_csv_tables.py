import pytest

import jaxdrsc
from jaxdrsc import StudyError

TABLES = {
    "buses.csv": "name,v_nom\na,100\nb,100\n",
    "lines.csv": "name,bus0,bus1,x,s_nom\nab,a,b,10,500\n",
    "loads.csv": "name,bus,p_set\ntown,b,50\n",
    "generators.csv": "name,bus,carrier,p_nom,active,committable\n"
    "farm,b,wind,40,True,False\nnew,a,gas,90,True,True\nold,a,coal,80,True,False\n",
}


def study(folder, old, new):
    for name, text in TABLES.items():
        (folder / name).write_text(text.replace(old, new))
    return jaxdrsc.study_from_pypsa(folder)


@pytest.mark.parametrize("word", ["no", "N", "off", " false", "0"])
def test_a_word_for_false_retires_a_machine(tmp_path, word):
    assert [u.name for u in study(tmp_path, "80,True", f"80,{word}").sources] == ["new"]


def test_a_blank_is_the_default_with_a_note(tmp_path):
    found = study(tmp_path, "80,True,False", "80,,")
    assert [(u.name, u.must_run) for u in found.sources] == [("new", False), ("old", True)]
    assert "a blank committable is PyPSA's default, False: old" in "".join(found.notes)


def test_headers_may_be_in_upper_case(tmp_path):
    found = study(tmp_path, "name,bus0,bus1,x,s_nom", "NAME,Bus0, BUS1,X,S_nom")
    assert found.network.x_pu.tolist() == [0.1]
    assert "'X' as x" in "".join(found.notes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("80,True", "80,retired", "active of old is 'retired'"),
        (TABLES["loads.csv"], "name;bus;p_set\ntown;b;50,5\n", "loads.csv: .* by semicolons"),
        ("x,s_nom", "x,X", "column x appears twice"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(StudyError, match=message):
        study(tmp_path, old, new)
