"""One look for every figure, and the one place that loads matplotlib. No pyplot: no window and no global state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from math import ceil
from typing import TYPE_CHECKING, Any

from proxmesh.errors import InputError
from proxmesh.records.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, PURPLE, TEAL = "#1672dc", "#e08700", "#0f8a55", "#d92d3f", "#9b4fd6", "#0c9a93"
INK, GREY, PALE = "#15213a", "#8b9ab3", "#dde4ee"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, TEAL, "#8c5a33", "#e05aa8", "#586782", "#9aa300", "#5ac0ee", INK)
PAGE_INCHES = 10.0
PHONE_INCHES = 4.1
"""The width of a figure that keeps its letters at about 11 pixels on a phone's screen."""

_SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "font.size": 9.5,
    "grid.color": PALE,
    "legend.edgecolor": "none",
    "legend.fontsize": 9,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "svg.hashsalt": "proxmesh",
    "text.color": INK,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("figures need matplotlib, which is an extra: pip install 'proxmesh[plots]'")


@contextmanager
def styled(width: float = PAGE_INCHES) -> Iterator[None]:
    """Draw and render inside this, for a page `width` inches wide. The user's matplotlibrc does not apply."""
    require_matplotlib()
    from matplotlib import rcsetup, style

    own = {"axes.prop_cycle": rcsetup.cycler(color=COLOURS), "figure.figsize": (width, 3.4)}
    with style.context(["default", {**_SETTINGS, **own}]):
        yield


def page_width() -> float:
    """In inches, as given to `styled`."""
    from matplotlib import rcParams

    return rcParams["figure.figsize"][0]


def is_narrow() -> bool:
    return page_width() < PAGE_INCHES


def fitting(letters: int) -> int:
    """How many letters fit where the full page has room for `letters`."""
    return int(letters * page_width() / PAGE_INCHES)


def new_figure(
    rows: int = 1, columns: int = 1, width: float | None = None, height: float = 3.4
) -> tuple["Figure", list[Any]]:
    """A figure, sized in inches, and its axes row by row. On a narrow page they all stand in one column."""
    from matplotlib.figure import Figure

    if is_narrow() and columns > 1:
        rows, columns, height = rows * columns, 1, 0.75 * height * columns
    figure = Figure(figsize=(width or page_width(), height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend_above(axes: Any) -> None:
    """Beside the title, or between the title and the plot on a narrow page. Call it once the title is set."""
    labels = axes.get_legend_handles_labels()[1]
    columns = max(1, fitting(100) // (max(map(len, labels), default=0) + 5)) if is_narrow() else 6
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0, columnspacing=1.2)
    if is_narrow():
        axes.set_title(axes.get_title("left"), pad=10 + 14 * ceil(len(labels) / columns))


def render(figure: "Figure", kind: str, creator: str = "proxmesh", dpi: int = 150) -> bytes:
    """The figure as "png", "pdf" or "svg". It holds no date, so equal figures give equal files."""
    metadata: dict[str, dict[str, Any]] = {
        "png": {"Software": creator},
        "pdf": {"Creator": creator, "CreationDate": None},
        "svg": {"Creator": creator, "Date": None},
    }
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the tables still show it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(stream, format=kind, dpi=dpi, metadata=metadata[kind])
    return stream.getvalue()


def literal(text: str, most: int = 40) -> str:
    """A user's words for a title or label, where two dollar signs would start a formula."""
    return printable(text, most).replace("$", r"\$")
