"""Constants of the study of Omicron BA.5 in New Zealand.

They are Tables 1 to 3 of Lustig, Vattiato, Maclaren, Watson, Datta and Plank, "Modelling the
effects of Omicron sub-variant BA.5 in New Zealand" (2022), at the precision of the authors'
program (michaelplanknz/modelling-ba5-in-nz, CC0). What the report omits is from that program too.
"""

from datetime import date

import numpy as np
import pandas as pd

START = date(2021, 3, 5)
"""Ten months before the epidemic, so that vaccine immunity builds up and wanes."""

FITTED_DAYS = 489
"""From the start to 7 July 2022, the date of the fitted data."""

SEEDING = date(2022, 1, 19)
RELAXATION = date(2022, 3, 10)
BA5_DOMINANT = date(2022, 6, 20)

ESCAPE = {"baseline": 0.39, "low_escape": 0.19, "high_escape": 0.59}
"""r_VOC in each scenario."""

BIRTHS_PER_YEAR = 59_637

AGES = (*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+")

BY_AGE = pd.DataFrame(
    [
        (305_055, 0.4, 0.544, 0.0042, 0.000014, 2, 1.07),
        (327_520, 0.395, 0.555, 0.0042, 0.000014, 2, 0.08),
        (336_975, 0.385, 0.577, 0.0018, 0.000014, 2, 0.17),
        (316_980, 0.4825, 0.5985, 0.0027, 0.000026, 2, 0.41),
        (329_695, 0.6875, 0.6195, 0.0039, 0.000051, 2, 0.6),
        (370_120, 0.8075, 0.6395, 0.0056, 0.0001, 2, 0.56),
        (379_010, 0.8425, 0.6585, 0.0082, 0.0002, 2.67, 0.73),
        (340_755, 0.845, 0.677, 0.012, 0.00038, 3.34, 0.83),
        (312_245, 0.815, 0.695, 0.017, 0.00075, 4.01, 1.21),
        (325_050, 0.805, 0.7117, 0.025, 0.0015, 4.68, 1.95),
        (333_210, 0.815, 0.7272, 0.037, 0.0029, 5.35, 3.07),
        (325_780, 0.835, 0.7418, 0.052, 0.0056, 6.02, 4.45),
        (298_820, 0.865, 0.7552, 0.075, 0.011, 6.69, 6.49),
        (254_865, 0.845, 0.768, 0.105, 0.021, 7.36, 10.27),
        (220_245, 0.775, 0.78, 0.146, 0.04, 8.03, 16.69),
        (346_280, 0.74, 0.8008, 0.257447829, 0.135399134, 8.7, 136),
    ],
    AGES,
    ["N0", "u", "p_clin", "base_IHR", "base_IFR", "t_LOS", "mu_per_1000_per_year"],
)
"""Table 3. The base ratios, of Herrera-Esposito and de los Campos, are adjusted for Omicron."""

BY_AGE["IHR"] = 0.3 * (1 - (1 - BY_AGE.pop("base_IHR")) ** (2.26 * 0.33))
BY_AGE["IFR"] = 0.8 * (1 - (1 - BY_AGE.pop("base_IFR")) ** 0.3)
BY_AGE.loc["75+", "IFR"] *= 1.6


def by_band(by_group: list[list[float]]) -> np.ndarray:
    """A matrix over `AGES`, from one over 0-14, 15-24, 25-34, 35-49, 50-59 and 60+."""
    groups = np.digitize(np.arange(0, 80, 5), [15, 25, 35, 50, 60])
    return np.array(by_group)[np.ix_(groups, groups)]


EARLY_CONTACT_WEIGHTS = by_band(
    [
        [1.1, 0.7, 0.55, 0.45, 0.45, 0.5],
        [0.7, 1.2, 0.7, 0.5, 0.5, 0.3],
        [0.55, 0.7, 1.1, 0.5, 0.5, 0.5],
        [0.45, 0.5, 0.5, 0.15, 0.15, 0.45],
        [0.45, 0.5, 0.5, 0.15, 0.15, 0.45],
        [0.5, 0.3, 0.5, 0.45, 0.45, 0.15],
    ]
)
"""Contacts in the first Omicron wave, relative to those before the pandemic."""
