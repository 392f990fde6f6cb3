"""Growing older, and dying of other causes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
        The width of every band, or of each but the last.
    deaths_per_year
        The death rate per person, which may vary by age.
    """
    groups = list(compartments) if isinstance(compartments, list | tuple) else [compartments]
    if not groups or any(dim not in group.dims for group in groups):
        raise ModelError(
            f"Ageing needs a list of compartments that all have the dimension {dim!r}."
        )
    closed_bands = groups[0].by(dim).values.type.shape[0] - 1
    widths = np.asarray(years, dtype=float)
    if widths.shape not in ((), (closed_bands,)) or not (widths > 0).all():
        raise ModelError(
            f"The age bands are {years} years wide. Give one positive number, or {closed_bands}: "
            "one for each band but the last."
        )
    m.move(groups, dim, np.diag(np.ones(closed_bands) / (widths * DAYS_A_YEAR), 1), rate=1)
    if deaths_per_year is not None:
        m.exit(groups, rate=m.array(deaths_per_year, dim) / DAYS_A_YEAR)
