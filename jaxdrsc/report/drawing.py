"""How every figure looks, and its bytes. No figure touches pyplot or its global state."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

# Okabe and Ito's palette, for colour-blind readers. Dashes and markers differ as well.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#767676", "#000000"
_LOOKS = [
    (GREY, ":", "x"),
    (ORANGE, "--", "s"),
    (BLUE, "-", "o"),
    (PURPLE, "-.", "v"),
    (SKY, (0, (5, 1)), "^"),
    (RED, (0, (1, 1)), "+"),
    (GREEN, (0, (4, 1, 1, 1)), "D"),
    (BLACK, (0, (4, 1, 1, 1, 1, 1)), "*"),
]
_CASES = ("none", "nominal", "robust", "margin", "learned", "exact-nominal", "exact", "exact-joint")
_POINTS_PER_INCH = 72
_STYLE: Any = {
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.parse_math": False,  # a name with a dollar sign is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxdrsc",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place, since searching for one measures every tick again
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.markersize": 4,
    "legend.frameon": False,
}


def look(name: str, position: int = 0) -> dict[str, Any]:
    """A line's style. A case keeps its own in every figure."""
    number = _CASES.index(name) if name in _CASES else position + 1
    color, dashes, marker = _LOOKS[number % len(_LOOKS)]
    return {"color": color, "linestyle": dashes, "marker": marker, "label": name}


@contextmanager
def panels(rows: int, columns: int, height: float = 2.7, **shared: Any) -> Iterator[tuple]:
    """A figure of `height` inches a row, and its axes as a flat list."""
    with _styled():
        figure = Figure(figsize=(9.6, rows * height), layout="constrained")
        FigureCanvasSVG(figure)  # so that the layout measures text as the page will show it
        yield figure, list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())


def figure_bytes(figure: Figure, kind: str) -> bytes:
    buffer, undated = io.BytesIO(), {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with _styled():
        if layout := figure.get_layout_engine():
            # Left to `savefig`, the layout costs a whole extra drawing for each file.
            figure.set_dpi(_POINTS_PER_INCH)
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, dpi=130, metadata=undated.get(kind))
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(figure_bytes(figure, "svg")).decode()


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        yield
