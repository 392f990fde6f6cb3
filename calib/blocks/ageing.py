"""Growing older, and dying of other causes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib import Model, ModelError

DAYS_A_YEAR = 365.25


def ageing(
    m: Model,
    compartments: Any,
    years: float | Sequence[float],
    *,
    deaths_per_year: Any = None,
    dim: str = "age",
) -> None:
    """Move people on through age bands, which are in ascending order. The last band is open.

    The stay in a band is exponential, so a cohort spreads out. Add births with ``Model.imports``
    or ``Model.births``.

    Parameters
    ----------
    compartments
        All that hold people. Name tallies too, such as the vaccinated, so that they keep in step.
    years
        The width of every band, or of each but the last: in their order, or by label.
    deaths_per_year
        The death rate per person, which may vary by age.
    """
    groups = list(compartments) if isinstance(compartments, list | tuple) else [compartments]
    if not groups or any(dim not in group.dims for group in groups):
        raise ModelError(
            f"Ageing needs a list of compartments that all have the dimension {dim!r}."
        )
    bands = list(m._scope.dimensions.labels[dim])
    closed_bands = len(bands) - 1
    starts = [re.match(r"\d+", str(band)) for band in bands]
    if (
        all(starts)
        and (np.diff([int(start[0]) for start in starts if start]) < 0).all()
        and bands[1:]
    ):
        raise ModelError(f"The bands of {dim!r} go from old to young. Declare them youngest first.")
    if isinstance(years, Mapping | pd.Series | xr.DataArray):
        given = years.to_series() if isinstance(years, xr.DataArray) else pd.Series(years)
        by_band = given.rename(str).reindex([str(band) for band in bands[:-1]])
        is_plain = given.index.equals(pd.RangeIndex(closed_bands)) and by_band.isna().any()
        years = (given if is_plain else by_band).tolist()
    widths = np.asarray(years, dtype=float)
    if widths.shape not in ((), (closed_bands,)) or not (widths > 0).all():
        raise ModelError(
            f"The age bands are {years} years wide. Give one positive number, or {closed_bands}: "
            "one for each band but the last."
        )
    m.move(groups, dim, np.diag(np.ones(closed_bands) / (widths * DAYS_A_YEAR), 1), rate=1)
    if deaths_per_year is not None:
        m.exit(groups, rate=m.array(deaths_per_year, dim) / DAYS_A_YEAR)
