"""The plot of a simulation-based calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calib.display import style
from calib.workflow.sbc import uniformity

_MOST_PANELS = 24


@style.styled
def ranks(table: pd.DataFrame) -> Figure:
    """Above, histograms. Below, the distribution function less the uniform's, in its 95% band."""
    groups = list(table.groupby("quantity", sort=False))[:_MOST_PANELS]
    columns = min(len(groups), 5 if len(groups) == 5 else 4)
    rows = -(-len(groups) // columns)
    figure = style.Picture(figsize=(style.WIDTH, 3.2 * rows + 0.4), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns)
    for i, (name, own) in enumerate(groups):
        most, found = int(own["of"].iloc[0]), own["rank"].to_numpy(int)
        above, below = (
            figure.add_subplot(grid[2 * (i // columns) + j, i % columns]) for j in (0, 1)
        )
        above.hist(
            (found + 0.5) / (most + 1), 10, range=(0, 1), color=style.BLUE, alpha=0.7, rwidth=0.92
        )
        above.axhline(found.size / 10, color=style.INK, lw=0.8)
        above.set(
            title=style.shortened(str(name), 26),
            xticks=[],
            ylabel="Replicates" * (i % columns == 0),
        )
        shares = np.arange(1, most + 1) / (most + 1)
        limits = uniformity.band(found.size, most) / found.size - shares
        below.fill_between(
            shares, *limits, color=style.GREY, alpha=0.35, lw=0, label="Uniform, 95%"
        )
        excess = uniformity.at_most(found, most) / found.size - shares
        below.plot(shares, excess, color=style.BLUE, label="Found")
        below.set(
            xlabel="Rank of the truth",
            ylabel="Excess below" * (i % columns == 0),
            xticks=[0, 0.5, 1],
        )
    style.shared_legend(figure)
    return figure
