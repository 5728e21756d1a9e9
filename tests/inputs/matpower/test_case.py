import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdrsc import StudyError
from jaxdrsc.inputs.matpower.case import read_matpower
from tests.support.grid_files import admittance_read, as_matpower, random_grid, true_admittance
from tests.support.systems import BRANCHES, matpower

X = [branch[2] for branch in BRANCHES]
SCALE = "mpc.branch(:, 4) = mpc.branch(:, 4) * k;"


def read(text, notes=None):
    return read_matpower("grid.m", text, [] if notes is None else notes)


@given(st.integers(0, 10**6))
def test_random_networks_in_any_style(seed):
    grid, notes = random_grid(seed), []
    network = read(as_matpower(grid, seed), notes)
    assert admittance_read(network, grid) == pytest.approx(true_admittance(grid), abs=1e-9)
    assert (network.load_mw.tolist(), notes) == (list(grid.load.values()), [])


@pytest.mark.parametrize(
    ("tail", "factor"),
    [
        (f"k = 2; k = k^-1 + 1; {SCALE}", 1.5),
        (f"k = -2^2 + 2^3^2 / 4 / 2; {SCALE}", 4),
        (f"k = sin(acos(0.6)); {SCALE}", 0.8),
        ("define_constants\nmpc.branch(:, BR_X) = 3 .* mpc.branch(:, BR_X)", 3),
        (
            "[~, ~, R, X] = idx_brch; volts = mpc.bus(1, 10) * 1e3;\n"
            "mpc.branch(:, [R X]) = mpc.branch(:, 3:4) / (volts^2 / (mpc.baseMVA * 1e6));",
            1 / 529,
        ),
        ("if nargout == 0, disp('mpc = 1'); end\ncopy = mpc; copy.baseMVA = 1;\nend", 1),
        (f"if a, else if b disp(1), end, end, k = 2; {SCALE}", 2),
        (f"try disp(1), catch fault, end, if ~f(a) && s == 'x y', end, k = 2; {SCALE}", 2),
        (f"return\nk = 2; {SCALE}", 1),
    ],
)
def test_conversions(tail, factor):
    assert read(matpower(tail=tail)).x_pu == pytest.approx([x * factor for x in X])


@pytest.mark.parametrize(
    "tail",
    [
        "[mpc, a] = f(mpc);",
        "[a mpc.bus] = f(mpc);",
        "if true, mpc = f(mpc); end",
        "if true mpc.baseMVA = 10; end",
        "if (1) mpc.branch(:, 4) = 1; end",
        "if nargin, return; end",
        "for k = 1:2 mpc.branch(k, 11) = 0; end",
        "for (k = [1 2])mpc.branch(k, 11) = 0; end",
        "for k = 1:2 [mpc, a] = f(mpc); end",
        "if nargin == 0 add_new_lines, end",
        "if 0, else add_new_lines; end",
        "try load other.mat; end",
        "switch s, case 'a' add_new_lines; end",
        f"k = 1; for i = 1:2 k = 2; end; {SCALE}",
        "for k = 1:2, mpc.branch(:, 4) = 1; end",
        f"k = 1; if nargin, k = 2; end; {SCALE}",
        f"k = 1; for k = 1:3, end; {SCALE}",
        f"k = 1; k(1) = 2; {SCALE}",
        f"k = 1; k += 2; {SCALE}",
        "mpc.gencost = [2 0 0 2 10 0] * 2;",
        "mpc.gencost = [2 0 0 2 10 0]; mpc.gencost = mpc.gencost * 2;",
        "mpc.gencost = [2 0 0 2 10 0]; mpc.gencost(:, 5) = 3;",
        "mpc.branch(2, :) = [];",
        "mpc.branch(:, 4) *= 2;",
        "mpc.branch = [mpc.branch; 1 5 0 0.1 0 0 0 0 0 0 1 -360 360];",
        "mpc.('baseMVA') = 10;",
        "mpc(1).baseMVA = 10;",
        "eval('mpc.baseMVA = 10');",
        "add_new_lines",
        "add_new_lines();",
        "load other.mat",
    ],
)
def test_a_statement_that_is_not_applied_is_refused_with_its_line(tail):
    with pytest.raises(StudyError, match=r"grid.m, line 22: the statement .* savecase"):
        read(matpower(tail=tail))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 3 0 0.1", "2 3 0 O.1", "line 16: mpc.branch holds 'O.1'"),
        ("2 3 0 0.1", "2 3 0.1", "line 16: .* 12 values where 13"),
        ("360;\n2 3", "360 2 3", "line 15: .* 26 values"),
        ("2 3 0 0.1", "2 3.5 0 0.1", "line 16 .*T_BUS, column 2, is 3.5"),
        ("2 3 0 0.1", "2 3 0 NaN", "line 16 .*BR_X"),
        ("4 1 0", "3 1 0", "line 8 .*an earlier row"),
        ("2 3 0 0.1", "%{\n2 3 0 0.1", "line 16: this block comment never ends"),
        ("360;\n];", "360;", r"line 14: this '\[' is never closed"),
        ("function mpc", "function [baseMVA, bus]", "version 1"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(StudyError, match=message):
        read(matpower().replace(old, new))


def test_arithmetic_in_a_cell_and_another_name_for_the_case():
    assert read(matpower().replace("0.06", "0.12/sqrt(4)").replace("mpc", "s")).x_pu.tolist() == X


def test_unused_fields_are_named():
    notes = []
    read(matpower(tail="mpc.if.map = [1 2];"), notes)
    assert "mpc.if (line 22)" in notes[0]
