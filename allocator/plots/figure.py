"""What all plots share. Nothing here needs pyplot or a display, or changes global settings."""

import os
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from allocator.errors import InvalidInput

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
GREY = "#8a8f98"

_EXTENSIONS = (".png", ".svg", ".pdf")
_PANEL_INCHES = (6.4, 4.2)


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure in the house style, and its panels in reading order."""
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * columns, height * rows), dpi=150, layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(rows * columns)]
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e8eb", linewidth=0.8)
        panel.set_axisbelow(True)
    return figure, panels


def count_axis(axis: Axis) -> None:
    """Label a logarithmic axis as 1,000 rather than as a power of ten."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps)))
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter(NullFormatter())


def literal(text: str) -> str:
    """Users' text for a title or label, in which "$5 or $10" must not be read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `save` would refuse. Commands call this before long work."""
    if Path(path).suffix.lower() not in _EXTENSIONS:
        raise InvalidInput(f"cannot write {path}: its name must end in {', '.join(_EXTENSIONS)}")
    if not os.path.isdir(Path(path).parent):
        raise InvalidInput(f"cannot write {path}: there is no folder {Path(path).parent}")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    check_destination(path)
    try:
        figure.savefig(path)
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None
