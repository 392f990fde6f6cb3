"""One look for every figure."""

import io
import math
import textwrap
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.errors import ModelError, unknown

P = ParamSpec("P")

# Okabe and Ito's colours, which stay apart under every common colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY)
_DASHES = ("-", "--", "-.", ":")
GREY, INK = "#9a9a9a", "#222222"
_SHOWN = "\N{ZERO WIDTH SPACE}"
WIDTH, NARROW = 10, 5.2  # Inches.
REGIONS = (0.5, 0.8, 0.95)  # The shares of draws inside the contours of a pair.
_DRAWING = threading.RLock()  # Matplotlib's settings are shared by all threads.

_SETTINGS: Any = {
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.wspace": 0.06,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # A name such as $x$ stays as it was typed.
}
_STAMPS = {"synthetic": "SYNTHETIC DATA", "approximate": "APPROXIMATE (ABC)"}


def styled(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    """Applies the look, and stamps the figure if its first argument is synthetic or from ABC."""

    @wraps(plot)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with _DRAWING, matplotlib.rc_context(_SETTINGS):
            figure = plot(*args, **kwargs)
            stamps = [text for key, text in _STAMPS.items() if getattr(args[0], key, False)]
            if stamps:
                figure.text(0.005, 0.995, ", ".join(stamps), va="top", color=RED, weight="bold")
                if not figure.legends:
                    figure.suptitle(" ")  # Makes room.
            return figure

    return wrapper


class Picture(Figure):
    """A figure that notebooks show without pyplot, which would open windows and keep it alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(
    count: int, columns: int, height: float, width: float = WIDTH
) -> tuple[Picture, list[Axes]]:
    columns = max(1, min(columns, count))
    rows = max(1, math.ceil(count / columns))
    figure = Picture(figsize=(width, rows * height + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def multiples(count: int, most: int) -> tuple[Picture, list[Axes]]:
    """Small panels of one kind, for up to ``most`` of ``count`` things."""
    figure, grid = panels(min(count, most), 2 if count <= 4 else 4, 2.6 if count <= 4 else 1.7)
    if count > most:
        figure.supxlabel(f"The first {most} of {count}", size=8, color="#555")
    return figure, grid


def small_panel(axes: Axes, title: str) -> None:
    date_axes(axes, 4)
    axes.xaxis.get_offset_text().set_fontsize(7)
    axes.tick_params(labelsize=7)
    axes.set_title(wrapped(title, 32), size=9)


def relabel(axes: Axes, title: str) -> None:
    """Puts a title in place of whatever ArviZ has written around the axes."""
    axes.set_title("", loc="center")
    axes.set_title(title, size=9)
    axes.set_xlabel("", size=9)
    axes.set_ylabel("", size=9)
    axes.tick_params(labelsize=8)


def instead(axes: Axes, reason: str) -> None:
    """Says why there is no plot."""
    axes.text(0.5, 0.5, reason, ha="center", color="#555", transform=axes.transAxes)
    axes.set_axis_off()


def chain_colours(count: int) -> list[str]:
    return [COLOURS[i % len(COLOURS)] for i in range(count)]


def shared_legend(figure: Figure, given: Mapping[str, Any] | None = None) -> None:
    """Of the ``given`` artists, or else of all that have labels."""
    entries = dict(given or {})
    for axes in [] if given else figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        place: Any = {
            "loc": "outside upper right",
            "ncols": 5 if figure.get_figwidth() > NARROW else 3,
        }
        legend = figure.legend(list(entries.values()), ["-"] * len(entries), **place)
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label.removeprefix(_SHOWN))  # Matplotlib hides labels that begin with _.


def entry(label: str) -> str:
    """A user's text as a label for `shared_legend`."""
    return _SHOWN + shortened(label, 28)


def line_look(i: int) -> dict[str, Any]:
    """For the i-th of several lines, which must stay apart in black and white too."""
    return {"color": COLOURS[i % len(COLOURS)], "ls": _DASHES[i % len(_DASHES)]}


def date_axes(axes: Axes, most: int = 7) -> None:
    if axes.xaxis.have_units():
        locator = dates.AutoDateLocator(minticks=3, maxticks=most)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("Time")
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    if axes.get_yscale() == "log":
        low, high = axes.get_ylim()
        if high < 100 * low:
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())  # Theirs are formulas.


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def wrapped(text: str, width: int, lines: int = 2) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=lines, placeholder="…"))


def bands(
    axes: Axes, days: Any, draws: np.ndarray, colour: str = BLUE, name: str = "Model"
) -> None:
    """The median, with the 50% and 95% intervals."""
    low, lower, median, upper, high = spread(draws, 0.025, 0.25, 0.5, 0.75, 0.975)
    axes.fill_between(days, low, high, color=colour, alpha=0.25, lw=0, label=f"{name}, 95%")
    axes.fill_between(days, lower, upper, color=colour, alpha=0.45, lw=0, label=f"{name}, 50%")
    axes.plot(days, median, color=colour, lw=1.2, label=f"{name}, median")


def spread(draws: np.ndarray, *levels: float) -> np.ndarray:
    """Quantiles over the first axis, without the draws whose solve failed."""
    failed = np.isnan(draws).reshape(len(draws), -1).all(axis=1)
    with np.errstate(invalid="ignore"):
        return np.quantile(draws if failed.all() else draws[~failed], levels, axis=0)


def choose(kind: str, wanted: Sequence[str] | None, known: Iterable[str]) -> list[str]:
    """The wanted names, where ``beta`` stands for all of ``beta[0-4]``, ``beta[5-9]``, ..."""
    known, chosen = list(known), []
    for name in known if wanted is None else [wanted] if isinstance(wanted, str) else wanted:
        matching = [k for k in known if k == name or k.startswith(f"{name}[")]
        if not matching:
            raise ModelError(unknown(kind, name, known))
        chosen += matching
    return chosen


def ordered_colours(count: int) -> list[Any]:
    """The palette; or, for more strata than it has colours, a scale that keeps their order."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.95, count))[:, :3])
