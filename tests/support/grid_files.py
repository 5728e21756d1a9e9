"""Random networks, written as .raw and .m files in many styles, and their true admittances."""

import random
from dataclasses import dataclass

import numpy as np

# By table number: whether it goes by angle, and its points.
TABLES = {
    1: (False, [(0.9, 1.2), (1.0, 1.0), (1.06, 0.85)]),
    2: (True, [(a, 1 + a * a / 900) for a in (-30, -25, -20, -15, -10, -5, 0, 12, 24)]),
}
TAIL = [
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
]


@dataclass
class Winding:
    bus: int
    x: float
    ratio: float
    angle: float
    table: int

    @property
    def factor(self):
        if not self.table:
            return 1.0
        by_angle, points = TABLES[self.table]
        return np.interp(self.angle if by_angle else self.ratio, *zip(*points, strict=True))


@dataclass
class Grid:
    """Reactances are on the system's base. A transformer is its windings and its STAT."""

    base: float
    kv: dict
    load: dict
    lines: list
    transformers: list


def random_grid(seed, size=7, plain=False):
    """With `plain`, there are no correction tables and no single open windings."""
    rng = random.Random(seed)
    buses = rng.sample(range(1, 100 * size), size)
    lines = [
        (b, buses[rng.randrange(i)], rng.uniform(0.02, 0.3), 1) for i, b in enumerate(buses) if i
    ]
    lines += [(*rng.sample(buses, 2), rng.uniform(0.02, 0.3), rng.randrange(2)) for _ in buses[::2]]
    transformers = []
    for _ in buses[::2]:
        windings = [
            Winding(
                bus,
                rng.uniform(0.03, 0.2),
                rng.uniform(0.88, 1.1),
                rng.uniform(-35, 35),
                0 if plain else rng.randrange(3),
            )
            for bus in rng.sample(buses, rng.choice((2, 3)))
        ]
        statuses = (0, 1, 1) if plain or len(windings) == 2 else range(5)
        transformers.append((windings, rng.choice(statuses)))
    kv = {bus: rng.choice((20.0, 110.0, 400.0)) for bus in buses}
    load = {bus: round(rng.uniform(0, 90), 2) for bus in buses}
    return Grid(rng.choice((50.0, 100.0, 1000.0)), kv, load, lines, transformers)


def closed_windings(windings, status):
    opened = {0: (0, 1, 2), 1: (), 2: (1,), 3: (2,), 4: (0,)}[status]
    return [w for i, w in enumerate(windings) if i not in opened]


def true_admittance(grid):
    """The buses' Laplacian, with each star turned into its mesh."""
    place = {bus: i for i, bus in enumerate(grid.kv)}
    links = [(a, b, 1 / x) for a, b, x, status in grid.lines if status]
    for windings, status in grid.transformers:
        closed = closed_windings(windings, status)
        if len(windings) == 3:
            arms = [(w.bus, 1 / (w.x * w.factor * w.ratio)) for w in closed]
            total = sum(y for _, y in arms)
            links += [(a, b, y * z / total) for i, (a, y) in enumerate(arms) for b, z in arms[:i]]
        elif closed:
            one, two = closed
            links.append((one.bus, two.bus, 1 / (one.x * one.factor * one.ratio * two.ratio)))
    matrix = np.zeros((len(place),) * 2)
    for a, b, y in links:
        ends = [place[a], place[b]]
        matrix[np.ix_(ends, ends)] += [[y, -y], [-y, y]]
    return matrix


def admittance_read(network, grid):
    """The same from what was read: the Schur complement without the star points."""
    full = network.laplacian().toarray()
    real = [network.node_of(bus) for bus in grid.kv]
    stars = [node for node in range(len(full)) if node not in real]
    across = full[np.ix_(real, stars)]
    return full[np.ix_(real, real)] - across @ np.linalg.pinv(full[np.ix_(stars, stars)]) @ across.T


def as_raw(grid, version, seed=0, plain=False):
    """With `plain`, fields have commas between them and terminators name their sections."""
    rng = random.Random(seed)
    between = "," if plain else rng.choice((",", " , ", "  ", "\t"))
    extra = [0] * 9 * (version >= 34)

    def record(*fields):
        remark = "" if plain else rng.choice(("", "", " / 0, it's a remark", " /* [a 'b'] */"))
        return between.join(map(str, fields)) + remark

    shunts, node = [0, 0] * (version == 30), [0] * (version == 35)
    sections = {
        "BUS": [
            record(b, f"'B/{b}, 0'", kv, 1, *shunts, 1, 1, 1, 1.0, 0.0) for b, kv in grid.kv.items()
        ],
        "LOAD": [
            record(bus, f"'{status}'", status, 1, 1, mw / 2, 5, mw / 4, 0, mw / 4, 0, 1)
            for bus, mw in grid.load.items()
            for status in (0, 1)
        ],
        "FIXED SHUNT": [record(next(iter(grid.kv)), "'1'", 1, 0, 25.0)],
        "GENERATOR": [
            record(
                next(iter(grid.kv)),
                "'G1'",
                80,
                0,
                99,
                -99,
                1,
                0,
                *node,
                250,
                0,
                0.21,
                0,
                0.1,
                1,
                1,
                100,
                200,
                30,
            )
        ],
        "BRANCH": [
            record(
                a,
                b if plain else rng.choice((b, -b)),
                f"'{circuit}'",
                0.01,
                x,
                0,
                *["'a line'"] * (version >= 34),
                150,
                0,
                0,
                *extra,
                0,
                0,
                0,
                0,
                status,
            )
            for circuit, (a, b, x, status) in enumerate(grid.lines)
        ],
        "SYSTEM SWITCHING DEVICE": [],
        "TRANSFORMER": [
            record(*fields)
            for circuit, item in enumerate(grid.transformers)
            for fields in _transformer(grid, circuit, *item, version, rng)
        ],
        **{name: [] for name in (*TAIL, "SWITCHED SHUNT")},
    }
    sections["AREA"], sections["ZONE"] = [record(1, 0, 0, 10, "'AREA'")], [record(1, "'ZONE'")]
    sections["OWNER"] = [record(1, "'OWNER'")]
    sections["IMPEDANCE CORRECTION"] = [] if plain else [record(*f) for f in _tables(version)]
    absent = ["SYSTEM SWITCHING DEVICE"] * (version < 34) + ["FIXED SHUNT"] * (version == 30)
    order = [name for name in sections if name not in absent]
    if version == 30:
        order.insert(order.index("IMPEDANCE CORRECTION"), order.pop())
    header = (
        f"0, {grid.base} / PSS/E-30.3" if version == 30 else f"0, {grid.base}, {version}, 0, 1, 50"
    )
    lines = ["@!IC,SBASE,REV"] * (version == 35) + [header, "0 / it's a title", ""]
    if version == 35:
        lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"]
    for name, following in zip(order, [*order[1:], "GNE"], strict=True):
        full = f"0 / END OF {name} DATA, BEGIN {following} DATA"
        styles = (
            "0",
            " 0 ",
            "0,",
            "0 / the end",
            "0, 0, 0",
            f"0 /End of {name.lower()} data",
            full,
        )
        lines += ["@! I, 'NAME'"] * (version >= 34) + sections[name]
        lines.append(full if plain else rng.choice(styles))
    return "\n".join([*lines, "Q", ""])


def _transformer(grid, circuit, windings, status, version, rng):
    cw, cz, own = rng.choice((1, 2, 3)), rng.choice((1, 2, 3)), rng.choice((40.0, 300.0))
    x = [w.x for w in windings]
    pairs = [x[0]] if len(x) == 2 else [x[0] + x[1], x[1] + x[2], x[2] + x[0]]
    buses = [*(w.bus for w in windings), 0][:3]
    yield *buses, f"'T{circuit}'", cw, cz, 1, 0, 0, 2, "'T 0/1'", status
    impedances = []
    for pair in pairs:
        z = complex(0.02 * pair, pair) * (1 if cz == 1 else own / grid.base)
        impedances += [z.real * own * 1e6, abs(z), own] if cz == 3 else [0, z.imag, own]
    yield impedances
    for i, w in enumerate(windings):
        kv = grid.kv[w.bus]
        ratio = ({1: w.ratio, 2: w.ratio * kv, 3: w.ratio / 1.05}[cw], 1.05 * kv)
        control = (-3 if w.table == 2 else 1, 0, *[0] * (version == 35), 1.1, 0.9, 1.1, 0.9, 33)
        rest = (w.angle, 90, 0, 0, *[0] * 9 * (version >= 34), *control, w.table, 0, 0)
        yield ratio if len(windings) == 2 and i else ratio + rest


def _tables(version):
    for number, (_, points) in TABLES.items():
        if version < 34:
            yield number, *(v for point in points for v in point), *[0.0] * (22 - 2 * len(points))
        else:
            values = [v for point in [*points, (0.0, 0.0)] for v in (*point, 0.0)]
            yield number, *values[:18]
            yield from [values[18:]] * (len(values) > 18)


def as_matpower(grid, seed=0):
    """Each three-winding transformer becomes the branches of its mesh."""
    rng = random.Random(seed)
    branches = [(a, b, x, 0, status) for a, b, x, status in grid.lines]
    for windings, status in grid.transformers:
        one, two = windings[:2]
        if len(windings) == 2:
            x = one.x * one.factor * two.ratio**2
            branches.append((one.bus, two.bus, x, one.ratio / two.ratio, status))
            continue
        arms = [(w.bus, w.x * w.factor * w.ratio) for w in closed_windings(windings, status)]
        total = sum(1 / x for _, x in arms)
        branches += [
            (a, b, x * y * total, 1, 1) for i, (a, x) in enumerate(arms) for b, y in arms[:i]
        ]

    def table(name, rows):
        yield f"mpc.{name} = [ % it's a table ];"
        for row in rows:
            cells = rng.choice((" ", "\t", ", ", " ... ];\n ")).join(map(str, row))
            yield cells + rng.choice((";", "", "; % 1 2 3", " % ']"))
            decoy = " ".join(map(str, row))
            yield from rng.choice(
                ([], [], [f"% {decoy}"], ["%{", decoy, " %{", "];", "%}", decoy, "  %} "])
            )
        yield "];"

    return "\n".join(
        [
            *("function mpc = random", "%{ not a block", "mpc.version = '2';"),
            f"mpc.baseMVA = {grid.base}; mpc.bus_name = {{'50% [a'; 'it''s'}};",
            *table(
                "bus",
                [
                    (b, 1, grid.load[b], 0, 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9)
                    for b, kv in grid.kv.items()
                ],
            ),
            *table("gen", [(next(iter(grid.kv)), 80, 0, 99, -99, 1, 250, 1, 200, 30)]),
            *table(
                "branch",
                [(a, b, 0, x, 0, 0, 0, 0, tap, 0, on, -360, 360) for a, b, x, tap, on in branches],
            ),
            *("%{", "mpc.branch(:, 4) = 0;", "%}", "mpc.gencost = [1 0 0 2 0 0 100 4000];", ""),
        ]
    )


def mutated(text, seed):
    """With one to three slips: a line lost or doubled, a word replaced, or the end cut off."""
    rng = random.Random(seed)
    words = (
        "",
        "0",
        "-1",
        "1e999",
        "1e-320",
        "1e29",
        "nan",
        "Inf",
        "'",
        "/",
        "Q",
        "[",
        "]",
        "%{",
        "x",
        "(",
        "=",
        "end",
        "2.5",
    )
    for _ in range(rng.randint(1, 3)):
        lines = text.split("\n")
        at, choice = rng.randrange(len(lines)), rng.randrange(8)
        if choice == 0:
            text = text[: rng.randrange(len(text) + 1)]
            continue
        if choice < 3:
            lines[at : at + 1] = [lines[at]] * 2 * (choice - 1)
        else:
            mark = "," if "," in lines[at] else " "
            fields = lines[at].split(mark)
            fields[rng.randrange(len(fields))] = rng.choice(words)
            lines[at] = mark.join(fields)
        text = "\n".join(lines)
    return text
