"""What all figures share: a grid of panels, colours, and text that is shown as typed. None uses pyplot."""

import io
import math
import re
import textwrap
import threading
import warnings
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
DASHES = ("-", "--", "-.", ":")
GREY, SHADE = "#666666", "#e3e6ee"
WIDTH = 10.0  # inches
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f]")  # not allowed in SVG
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "torchlsdem"}
_drawing = threading.Lock()  # matplotlib's settings belong to the whole process


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been started."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int, columns: int, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """Margins are fixed, with room for a legend on top: a layout engine would double the report's time."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    total = rows * height + 0.45
    figure = Picture(figsize=(WIDTH, total))
    axes = []
    for row, column in (divmod(k, columns) for k in range(count)):
        left, bottom = column * WIDTH / columns + 0.75, (rows - 1 - row) * height + 0.55
        box = left / WIDTH, bottom / total, (WIDTH / columns - 0.9) / WIDTH, (height - 0.95) / total
        axes.append(axis := figure.add_axes(box))
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8.5)
        axis.locator_params(nbins=5 if columns < 4 else 4)
    return figure, axes


def label(axis: Axes, title: str = "", x: str = "", y: str = "") -> None:
    letters = int(axis.get_position().width * axis.figure.bbox.width / axis.figure.dpi * 13) + 3
    wrapped = textwrap.fill(title, letters, max_lines=2, placeholder="…")
    axis.set_title(wrapped, fontsize=9.5, loc="left", y=1.0)
    axis.set_xlabel(shorten(x, letters + 8), fontsize=9)
    axis.set_ylabel(shorten(y, 32), fontsize=9)


def shorten(text: str, letters: int) -> str:
    return text if len(text) <= letters else text[: letters - 1] + "…"


def style(position: int) -> dict:
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": DASHES[position % len(DASHES)]}


def band(axis: Axes, x: np.ndarray, draws: np.ndarray, position: int, name: str) -> None:
    """The median of curves, [draw, point], and their pointwise 95% interval."""
    draws = draws[np.isfinite(draws).all(1)]
    if len(draws):
        low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        axis.fill_between(x, low, high, color=style(position)["color"], alpha=0.16, linewidth=0)
        axis.plot(x, middle, label=f" {name}", **style(position))  # a leading _ would hide it from the legend


def finish(figure: Figure, heading: str | None = None) -> Figure:
    """Add one legend for all panels, and keep a $ in a user's name from being read as mathematics."""
    entries: dict[str, Artist] = {f"{heading}:": Line2D([], [], linestyle="")} if heading else {}
    for axis in figure.axes:
        handles, names = axis.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if entries:
        figure.legend(
            entries.values(),
            [shorten(name.strip(), 52) for name in entries],
            loc="upper center",
            ncols=len(entries)
            if sum(len(name) + 7 for name in entries) < 125
            else math.ceil(len(entries) / 2),
            frameon=False,
            fontsize=9,
            borderaxespad=0.1,
        )
    for text in figure.findobj(Text):
        text.set(text=_CONTROL.sub(" ", text.get_text()), parse_math=False, usetex=False)
    return figure


def to_svg(figure: Figure) -> bytes:
    """With text left as text, so that the browser's fonts can show names in any script."""
    image = io.BytesIO()
    with _drawing, rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return image.getvalue()
