"""One look for every figure."""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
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
GREY, INK = "#9a9a9a", "#222222"
WIDTH = 10  # Inches.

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


def styled(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    """Applies the look, and stamps the figure if its first argument holds synthetic data."""

    @wraps(plot)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_SETTINGS):
            figure = plot(*args, **kwargs)
            if getattr(args[0], "synthetic", False):
                figure.text(0.005, 0.995, "SYNTHETIC DATA", va="top", color=RED, weight="bold")
            return figure

    return wrapper


class Picture(Figure):
    """A figure that notebooks show without pyplot, which would open windows and keep it alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(count: int, columns: int, height: float) -> tuple[Picture, list[Axes]]:
    columns = max(1, min(columns, count))
    rows = max(1, math.ceil(count / columns))
    figure = Picture(figsize=(WIDTH, rows * height + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def shared_legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside upper right", ncols=6)


def date_axes(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def choose(kind: str, wanted: Sequence[str] | None, known: Iterable[str]) -> list[str]:
    """The wanted names, where ``beta`` stands for all of ``beta[0-4]``, ``beta[5-9]``, ..."""
    known, chosen = list(known), []
    for name in known if wanted is None else [wanted] if isinstance(wanted, str) else wanted:
        matching = [k for k in known if k == name or k.startswith(f"{name}[")]
        if not matching:
            raise ModelError(unknown(kind, name, known))
        chosen += matching
    return chosen
