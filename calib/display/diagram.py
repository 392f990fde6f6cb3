"""A diagram of a model's compartments and flows."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from calib.display import style
from calib.display.notation import pace_of, plain, unit_of
from calib.errors import ModelError

Place = tuple[float, float]
_ROW = 1.2


def _layout(names: list[str], links: list[tuple[str, str]]) -> dict[str, Place]:
    """Each compartment stands one column after the last that leads to it, returns aside."""
    forward: list[tuple[str, str]] = []
    seen: set[str] = set()

    def visit(name: str, path: tuple[str, ...]) -> None:
        seen.add(name)
        for after in dict.fromkeys(b for a, b in links if a == name and b not in (*path, name)):
            forward.append((name, after))
            if after not in seen:
                visit(after, (*path, name))

    for name in names:
        if name not in seen:
            visit(name, ())
    column = dict.fromkeys(names, 0)
    for _ in names:
        for a, b in forward:
            column[b] = max(column[b], column[a] + 1)
    # Groups with no flow between them, such as tallies, fill the rows below as words fill lines.
    group = {name: i for i, name in enumerate(names)}
    for _ in names:
        for a, b in links:
            group[a] = group[b] = min(group[a], group[b])
    places, width = {}, max(*column.values(), 3) + 1
    left, top, tallest = 0, 0.0, 0
    for own in dict.fromkeys(group.values()):
        columns = defaultdict(list)
        for name in (name for name in names if group[name] == own):
            columns[column[name]].append(name)
        height = max(map(len, columns.values()))
        if left + len(columns) > width:
            left, top, tallest = 0, top - _ROW * tallest, 0
        for x, members in columns.items():
            for i, name in enumerate(members):
                places[name] = (float(left + x), top - _ROW * ((height - len(members)) / 2 + i))
        left, tallest = left + len(columns), max(tallest, height)
    return places


@style.styled
def flows(methods: Mapping[str, Any]) -> Figure:
    """Arrows carry the flows' numbers in the methods, and their pace where that is short."""
    compartments = {compartment["name"]: compartment for compartment in methods["compartments"]}
    if not compartments:
        raise ModelError("This model has no compartments to draw.")
    arrows = defaultdict(list)
    for flow in methods["flows"]:
        arrows[flow["source"], flow["destination"]].append(flow)
    places = _layout(list(compartments), [(a, b) for a, b in arrows if a and b and a != b])
    xs, ys = np.array(list(places.values())).T
    width, height = np.ptp(xs) + 1, np.ptp(ys) + 1.6
    unit = min(style.WIDTH / width, 2.3)
    figure = style.Picture(
        figsize=(max(unit * width, 4), 1.25 * height + 0.4), layout="constrained"
    )
    axes = figure.add_subplot(xlim=(-0.5, xs.max() + 0.5), ylim=(ys.min() - 0.75, 0.85))
    axes.set_axis_off()
    infectious = {name for flow in methods["flows"] for name in flow["infectious"]}
    boxes, room = {}, int(8 * unit)
    for name, compartment in compartments.items():
        details = [f"{compartment['stages']} stages"] * (compartment["stages"] > 1)
        details += [style.wrapped(", ".join(compartment["dims"]), room, 3)] * bool(
            compartment["dims"]
        )
        box = {
            "boxstyle": "round,pad=0.5",
            "facecolor": "#fbe5cf" if name in infectious else "#e3eff7",
            "edgecolor": style.RED if name in infectious else style.BLUE,
            "linestyle": "-" if compartment["counted"] else "--",
        }
        text = "\n".join([style.wrapped(name, room), *details])
        boxes[name] = axes.text(*places[name], text, ha="center", va="center", bbox=box, size=8.5)
    figure.draw_without_rendering()
    for (source, destination), members in arrows.items():
        _arrow(axes, places, boxes, source, destination, members, room, unit_of(methods)[1])
    shaded = "Orange compartments are infectious, and orange arrows are infections."
    figure.supxlabel(
        style.wrapped(shaded, int(15 * figure.get_figwidth())) * bool(infectious),
        size=8,
        color="#555",
    )
    return figure


def _arrow(
    axes: Any,
    places: Mapping[str, Place],
    boxes: Mapping[str, Any],
    source: str | None,
    destination: str | None,
    members: list[Mapping[str, Any]],
    room: int,
    unit: str,
) -> None:
    label = ", ".join(flow["name"] for flow in members[:3]) + "…" * (len(members) > 3)
    kind, formula = pace_of(members[0])
    pace = plain(formula) + f" {unit}" * (kind == "mean_days" and formula[0] == "number")
    if len(members) == 1 and source and destination and len(pace) <= room - 2:
        label += f"\n{pace}"
    colour = style.RED if any(flow["kind"] == "infection" for flow in members) else style.INK
    x, y = places[source or destination or ""]
    if source == destination:
        along = ", ".join(dict.fromkeys(filter(None, (flow["along"] for flow in members))))
        axes.annotate(
            f"↻ {style.shortened(along, room + 4)}",
            (0.5, 0),
            (0, -12),
            boxes[source or ""],
            "offset points",
            ha="center",
            va="top",
            size=7,
        )
        return
    start = places[source] if source else (x - 0.22, y + 0.62)
    end = places[destination] if destination else (x + 0.22, y + 0.62)
    a, b = axes.transData.transform([start, end])
    bend = 0.0
    if source and destination and not 0 < end[0] - start[0] <= 1:
        # An arc, high enough to clear what stands between its ends: over if it returns.
        low, high = sorted([start[0], end[0]])
        level, side = (start[1] + end[1]) / 2, 1 if end[0] <= start[0] else -1
        between = [
            side * (h - level)
            for x, h in places.values()
            if low < x < high and abs(h - level) < _ROW
        ]
        rise = max(between, default=0) + 0.36 + 0.07 * (high - low)
        bend = 2 * rise * axes.transData.get_matrix()[1, 1] / np.hypot(*(b - a))
    ends: dict[str, Any] = {
        key: boxes[name].get_bbox_patch() if name else None
        for key, name in (("patchA", source), ("patchB", destination))
    }
    axes.add_patch(
        FancyArrowPatch(
            start,
            end,
            arrowstyle="-|>",
            mutation_scale=12,
            connectionstyle=f"arc3,rad={bend}",
            color=colour,
            lw=1,
            zorder=4,  # After the boxes, which know their size only once they are drawn.
            **ends,
        )
    )
    middle = (a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]])
    at = (
        axes.transData.inverted().transform(middle)
        if source and destination
        else end
        if source
        else start
    )
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
    axes.annotate(
        label,
        at,
        (0, 3),
        textcoords="offset points",
        ha="center",
        va="bottom",
        size=7,
        color=colour,
        bbox=backing,
        annotation_clip=False,
        zorder=5,
    )
