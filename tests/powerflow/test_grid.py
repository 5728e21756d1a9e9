"""The admittances of random files, against PYPOWER and against each device's own equations."""

from itertools import pairwise

import numpy as np
import pytest

from jaxdrsc.inputs.matpower.case import read_matpower
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.inputs.other_formats import read_other_format
from jaxdrsc.inputs.psse.raw import read_raw
from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.study.reactive import lacks_for_ac, voltage_limits
from tests.support.ac_grids import as_case, lossy, pypower_admittance

SIZE, BASE = 6, 250.0


def between_buses(matrix):
    """Without the star points, which come last."""
    inner = np.linalg.solve(matrix[SIZE:, SIZE:], matrix[SIZE:, :SIZE])
    return matrix[:SIZE, :SIZE] - matrix[:SIZE, SIZE:] @ inner


def random_matpower(rng):
    numbers = rng.choice(900, SIZE, replace=False) + 1
    buses = [(b, 3, *rng.uniform(-20, 80, 4), 1, 1, 0, 110, 1, 1.08, 0.93) for b in numbers]
    pairs = [
        *pairwise(numbers),
        *(rng.choice(numbers, 2, False) for _ in range(5)),
    ]
    branches = [
        (
            *pair,
            *rng.uniform(0.01, 0.3, 3),
            0,
            0,
            0,
            rng.choice([0, rng.uniform(0.9, 1.1)]),
            rng.choice([0, rng.uniform(-30, 30)]),
            int(i < SIZE or rng.random() < 0.6),
            -360,
            360,
        )
        for i, pair in enumerate(pairs)
    ]
    tables = {
        "bus": buses,
        "gen": [(numbers[0], 0, 0, 50, -20, 1.02, 100, 1, 90, 0)],
        "branch": branches,
    }
    return f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = {BASE};\n" + "".join(
        f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
        for name, rows in tables.items()
    )


@pytest.mark.parametrize("seed", range(12))
def test_matpower_files(seed):
    text = random_matpower(np.random.default_rng(seed))
    case = as_case(text)
    for network in (read_matpower("a.m", text, []), read_other_format("a.m", text.encode(), [])):
        assert AcGrid(network).admittance.toarray() == pytest.approx(pypower_admittance(case))
        assert network.ac.load_mvar == pytest.approx(case["bus"][:, 3])
        assert pytest.approx(case["bus"][:, [12, 11]]) == np.array(voltage_limits(network)).T
        assert (network.generators[0].q_range_mvar, network.generators[0].v_set_pu) == (
            (-20, 50),
            1.02,
        )


def random_raw(rng, version):
    """The file, its admittances, and its reactive loads. A winding is an ideal ratio at its bus."""
    y, mvar = np.zeros((SIZE + 2, SIZE + 2), complex), np.zeros(SIZE)
    names = ("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "SWITCHED SHUNT")
    sections = {name: [] for name in names}
    kv, long = rng.choice([20.0, 110.0, 400.0], SIZE), version >= 34

    def series(a, b, z, ratio_a=1.0, ratio_b=1.0):
        drop = np.zeros(len(y), complex)
        drop[a], drop[b] = 1 / ratio_a, -1 / ratio_b
        y[:] += np.outer(drop.conj(), drop) / z

    for i in range(SIZE):
        g, b, switched, ql, iq, yq = rng.uniform(-30, 30, 6)
        fixed_on, switched_on = (1, 1) if version == 30 else rng.integers(2, size=2)
        tail = (g, b, 1, 1, 1.0, 0.0, 1) if version == 30 else (1, 1, 1, 1.0, 0.0, 1.07, 0.92)
        sections["BUS"].append((i + 1, "'B'", kv[i], 1, *tail))
        sections["LOAD"].append((i + 1, "'1'", 1, 1, 1, 10, ql, 0, iq, 0, yq, 1))
        sections["FIXED SHUNT"].append((i + 1, "'1'", fixed_on, g, b))
        head = {30: (1, 1.1, 0.9, 0), 35: ("'1'", 1, 0, switched_on, 1.1, 0.9, 0, 0)}
        head = head.get(version, (1, 0, switched_on, 1.1, 0.9, 0))
        sections["SWITCHED SHUNT"].append((i + 1, *head, 100, "' '", switched, 1, 40))
        y[i, i] += (fixed_on * complex(g, b) + 1j * switched_on * switched) / BASE
        mvar[i] = ql + iq - yq
    for i in range(1, SIZE):
        j, (r, x, b, *ends) = rng.integers(i), rng.uniform(0.01, 0.2, 7)
        ratings = ("'L'", *[0] * 12) if long else (0, 0, 0)
        sections["BRANCH"].append((i + 1, j + 1, "'1'", r, x, b, *ratings, *ends, 1, 1, 0, 1, 1.0))
        series(i, j, complex(r, x))
        y[i, i] += complex(*ends[:2]) + 0.5j * b
        y[j, j] += complex(*ends[2:]) + 0.5j * b
    for number, count in enumerate((3, 3, 2, 2)):
        at, own = rng.choice(SIZE, count, False), rng.choice([40.0, 600.0])
        cz, cm = rng.integers(1, 4), rng.integers(1, 3)
        arms = rng.uniform(0.002, 0.01, count) + 1j * rng.uniform(0.03, 0.2, count)
        ratios, angles = (
            rng.uniform(0.9, 1.1, count),
            rng.uniform(-20, 20, count) * [1, count - 2, 1][:count],
        )
        core = complex(rng.uniform(0, 0.002), -rng.uniform(0.002, 0.01))
        on_winding = core * 1.05**2 * BASE / own
        mag = (core.real, core.imag) if cm == 1 else (on_winding.real * own * 1e6, abs(on_winding))
        pairs = [arms.sum()] if count == 2 else arms + np.roll(arms, -1)
        pairs = [z * (1 if cz == 1 else own / BASE) for z in pairs]
        written = [
            (z.real * own * 1e6, abs(z), own) if cz == 3 else (z.real, z.imag, own) for z in pairs
        ]
        sections["TRANSFORMER"] += [
            (*[*at + 1, 0][:3], f"'T{number}'", 2, cz, cm, *mag, 2, "'T'", 1),
            sum(written, ()),
            *((t * kv[i], 1.05 * kv[i], a) for i, t, a in zip(at, ratios, angles, strict=True)),
        ]
        turns = ratios * np.exp(1j * np.radians(angles))
        y[at[0], at[0]] += core
        if count == 2:
            series(*at, arms.sum(), *turns)
        for i, z, turn in zip(at, arms, turns, strict=True) if count == 3 else ():
            series(i, SIZE + number, z, turn)
    if version == 30:
        del sections["FIXED SHUNT"]
    lines = [f"0, {BASE}, {version}", "", ""]
    for name, following in zip(sections, [*list(sections)[1:], "GNE"], strict=True):
        lines += [",".join(map(str, row)) for row in sections[name]]
        lines.append(f"0 / END OF {name} DATA, BEGIN {following} DATA")
    return "\n".join([*lines, "Q"]), between_buses(y), mvar


@pytest.mark.parametrize("version", [30, 32, 33, 34, 35])
@pytest.mark.parametrize("seed", range(6))
def test_raw_files(seed, version):
    text, admittance, mvar = random_raw(np.random.default_rng([seed, version]), version)
    network = read_raw("a.raw", text, [])
    assert between_buses(AcGrid(network).admittance.toarray()) == pytest.approx(admittance)
    assert network.ac.load_mvar[:SIZE] == pytest.approx(mvar)
    limits = (0.92, 1.07) if version >= 33 else (0.9, 1.1)
    assert [limit[0] for limit in voltage_limits(network)] == list(limits)


@pytest.mark.parametrize("name", ["case14", "case300"])
def test_named_cases(name, tmp_path):
    import pypower.api

    admittance = AcGrid(read_network(name, tmp_path, [])).admittance.toarray()
    assert np.allclose(admittance, pypower_admittance(getattr(pypower.api, name)()))


def test_an_unreadable_ac_value_bars_only_ac():
    network = read_matpower("a.m", lossy().replace("2 1 60 18.0", "2 1 60 NaN"), [])
    assert lacks_for_ac(network) == ["numbers for the reactive load and the shunts at bus 2"]
