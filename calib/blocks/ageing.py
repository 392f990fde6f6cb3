"""Growing older, and dying of other causes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib.errors import ModelError
from calib.io.parsing.ages import age_bands
from calib.model.model import Model, structure_of


def ageing(
    m: Model,
    compartments: Any,
    years: float | Sequence[float],
    *,
    deaths_per_year: Any = None,
    dim: str = "age",
) -> None:
    """Move people on through age bands, of which the oldest is open.

    Bands whose labels do not read as ages must be declared youngest first.

    The stay in a band is exponential, so a cohort spreads out. Add births with ``Model.imports``
    or ``Model.births``.

    Parameters
    ----------
    compartments
        All that hold people. Name tallies too, such as the vaccinated, so that they keep in step.
    years
        The width of every band, or of each but the oldest: in their order, or by label.
    deaths_per_year
        The death rate per person, which may vary by age.
    """
    groups = list(compartments) if isinstance(compartments, list | tuple) else [compartments]
    if not groups or any(dim not in group.dims for group in groups):
        raise ModelError(
            f"Ageing needs a list of compartments that all have the dimension {dim!r}."
        )
    bands = list(structure_of(m).scope.dimensions.labels[dim])
    closed_bands = len(bands) - 1
    ages = age_bands([str(band) for band in bands])
    declared = list(bands)
    if len(ages) == len(bands):
        bands.sort(key=lambda band: ages[str(band)])
    is_plain = not isinstance(years, Mapping | pd.Series | xr.DataArray)
    if not is_plain:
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
    if is_plain and widths.ndim and bands != declared:
        raise ModelError(
            f"The bands of {dim!r} are not in order of age, so the order of their widths is in "
            "doubt. Give the widths by label, or declare the youngest first."
        )
    year = m.duration(1, "years")
    onward = np.diag(np.ones(closed_bands) / (widths * year), 1)
    m.move(groups, dim, pd.DataFrame(onward, bands, bands), rate=1)
    if deaths_per_year is not None:
        m.exit(groups, rate=m.array(deaths_per_year, dim) / year)
