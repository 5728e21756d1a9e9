"""The report's table of effective reactances, and each scan with its fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxdrsc.report.drawing import panels
from jaxdrsc.study.model import Study

if TYPE_CHECKING:
    from jaxdrsc.study.converters.scan_fit import ScanFit

_ENTRIES = ("dd", "dq", "qd", "qq")
_CURVE_POINTS = 300


def source_rows(study: Study) -> list[tuple[str, ...]]:
    """On each source's rating, with the one that is weakest for its reactance first."""
    pairs = zip(study.sources, study.source_models, strict=True)
    modelled = [(unit, model) for unit, model in pairs if model]
    return [
        (
            unit.name,
            model.origin,
            f"{model.x_own_pu:.3f}",
            f"{model.effective.x_pu:.3f}",
            f"{model.multiple:.2f}",
            model.plant.name,
            f"{hertz:.1f}" if (hertz := model.effective.crossing.frequency_hz) else "–",
        )
        for unit, model in sorted(modelled, key=lambda pair: -pair[1].multiple)
    ]


def scan_figures(study: Study) -> list[tuple[str, Figure]]:
    of_sources = [model.scan for model in study.source_models if model]
    scans = dict.fromkeys([converter.scan for converter in study.converters] + of_sources)
    return [(scan.summary, scan_figure(scan)) for scan in scans if scan]


def scan_figure(scan: "ScanFit") -> Figure:
    """Each operating point has a colour, with its points as dots and the fit as a line."""
    hertz = np.geomspace(*scan.model.scanned_hz, _CURVE_POINTS)
    fitted = scan.model.rational.at(hertz).reshape(len(scan.sweeps), -1, 4)
    with panels(2, 4, 2.3, sharex=True) as (figure, axes):
        sizes, phases = np.reshape(axes, (2, 4))
        for place, (sweep, curve) in enumerate(zip(scan.sweeps, fitted, strict=True)):
            colour, points = f"C{place % 10}", sweep.admittance.reshape(-1, 4)
            label = "P {:.2g}, Q {:.2g}, V {:.3g}".format(*scan.model.points[place])
            for entry, (size, phase) in enumerate(zip(sizes, phases, strict=True)):
                named = label if entry == 0 and place < 10 else None
                size.loglog(sweep.hertz, np.abs(points[:, entry]), ".", color=colour, markersize=2)
                size.loglog(hertz, np.abs(curve[:, entry]), color=colour, lw=0.7, label=named)
                turned = np.degrees(np.unwrap(np.angle(curve[:, entry])))
                near = np.interp(sweep.hertz, hertz, turned)
                measured = near + (np.angle(points[:, entry], deg=True) - near + 180) % 360 - 180
                phase.plot(sweep.hertz, measured, ".", color=colour, markersize=2)
                phase.plot(hertz, turned, color=colour, lw=0.7)
        for name, size, phase in zip(_ENTRIES, sizes, phases, strict=True):
            size.set_title(f"y{name}")
            for axis in (size.yaxis, phase.xaxis):  # a log scale's own labels are formulas
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
            phase.set_xlabel("frequency (Hz)")
        sizes[0].set_ylabel("size (p.u.)")
        phases[0].set_ylabel("phase (°)")
        figure.legend(loc="outside upper right", ncols=min(len(scan.sweeps), 3))
    return figure
