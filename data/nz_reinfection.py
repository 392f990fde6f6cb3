"""Constants of the study of waning and reinfection in New Zealand.

They are from Vattiato, Lustig, Maclaren and Plank, "Modelling the dynamics of infection, waning of
immunity and reinfection with the Omicron variant of SARS-CoV-2 in Aotearoa New Zealand" (2022), at
the precision of the authors' program (Giorgia93/NZ-COVID19-reinfectionModel). What the report omits
is from that program too. Times are in days from `START`.
"""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.data import nz_ba5

START, DAYS = date(2022, 1, 5), 365
LAST_DOSES = date(2022, 5, 4)

SEEDING_DAYS = 7
RAPID_TESTS = 49  # 23 February.
BEFORE_THE_RISE = 62  # 8 March.
BORDER_OPENS = 85  # 31 March.
MIXING_CHANGES = 177  # 1 July, in scenario C.2.

RISES = {"A": 10, "B": 30, "C.1": 50, "C.2": 50}
"""The days for which transmission rises in each scenario, by 1/75 of its first level a day."""

GENERATION_SHAPE, GENERATION_SCALE = 2.826, 3.7016  # Weibull.
SUBCLINICAL_INFECTIOUSNESS, BORDER_INFECTIOUSNESS = 0.5, 0.8

BY_AGE = nz_ba5.BY_AGE[["u", "p_clin"]].assign(
    p_hosp=nz_ba5.BY_AGE["IHR"] / 0.3,
    IFR=nz_ba5.BY_AGE["IFR"] / 0.8,
    seeds=np.ravel(
        [
            [0.0544, 0.0755, 0.0687, 0.1092, 0.1038, 0.1163, 0.1036, 0.0759],
            [0.0659, 0.0633, 0.0511, 0.0455, 0.0277, 0.0159, 0.0120, 0.0113],
        ]
    ),
)
"""Tables S3 and S4, with the weight of each age among the seeds. Risks are of the non-immune."""

LATE_CONTACT_WEIGHTS = nz_ba5.by_band(
    [
        [1.1, 0.7, 0.6, 0.6, 0.5, 0.6],
        [0.7, 1.1, 0.7, 0.6, 0.5, 0.6],
        [0.6, 0.7, 1.2, 0.6, 0.5, 0.6],
        [0.6, 0.6, 0.6, 0.5, 0.5, 0.6],
        [0.5, 0.5, 0.5, 0.5, 0.3, 0.6],
        [0.6, 0.6, 0.6, 0.6, 0.6, 0.9],
    ]
)
"""The right half of Table S2. The left half is `nz_ba5.EARLY_CONTACT_WEIGHTS`."""

_AFTER_VACCINATION = {
    "S0": (0, 0, 0),
    "S1": (0, 0, 0),
    "S2a": (0.62, 0.829, 0.9164),
    "S2b": (0.55, 0.802, 0.901),
    "S2c": (0.40, 0.748, 0.874),
    "S2d": (0.28, 0.7192, 0.8632),
    "S2e": (0.05, 0.6295, 0.8195),
    "S3a": (0.64, 0.9208, 0.9604),
    "S3b": (0.57, 0.8796, 0.9398),
    "S3c": (0.47, 0.8304, 0.9152),
    "S3d": (0.40, 0.79, 0.898),
    "S3e": (0.10, 0.685, 0.847),
}
PREVIOUSLY_INFECTED = ("Wa", "Wb", "Wc", "Wd")
COMPARTMENTS = (*_AFTER_VACCINATION, *PREVIOUSLY_INFECTED)
"""S and the number of doses for the never infected; then a letter for the step of waning."""


class Waning(NamedTuple):
    """Of immunity from infection: the mean days in a step, and the protection in each."""

    days: float
    against_infection: tuple[float, ...]
    against_severe_disease: tuple[float, ...]

    @property
    def immunity(self) -> pd.DataFrame:
        """Table S1. Each protection is relative to the non-immune, and not given infection."""
        severe = self.against_severe_disease
        rows = [
            *_AFTER_VACCINATION.values(),
            *zip(self.against_infection, severe, severe, strict=True),
        ]
        return pd.DataFrame(rows, COMPARTMENTS, ["infection", "admission", "death"])


WANING = {
    "baseline": Waning(70, (0.89, 0.80, 0.66, 0.50), (0.9989, 0.996, 0.983, 0.94)),
    "slow": Waning(157.5, (0.93, 0.88, 0.66, 0.10), (0.9993, 0.9976, 0.983, 0.892)),
    "fast": Waning(70, (0.89, 0.80, 0.55, 0.05), (0.9989, 0.996, 0.9775, 0.886)),
    "s5": Waning(70, (0.89, 0.80, 0.55, 0.05), (0.9989, 0.996, 0.9775, 0.79)),
}

TOTALS = ("infections", "cases", "admissions", "deaths")
TABLE_2 = {
    ("baseline", "A"): (3_831_000, 1_452_000, 21_500, 1_210, 38, 20),
    ("baseline", "B"): (4_905_000, 1_872_000, 28_200, 1_700, 38, 27),
    ("baseline", "C.1"): (6_033_000, 2_318_000, 35_200, 2_290, 38, 34),
    ("baseline", "C.2"): (6_932_000, 2_690_000, 46_700, 3_430, 39, 37),
    ("slow", "A"): (2_965_000, 1_113_000, 16_400, 910, 38, 12),
    ("slow", "B"): (3_693_000, 1_412_000, 22_300, 1_320, 38, 15),
    ("slow", "C.1"): (4_216_000, 1_617_000, 26_400, 1_640, 38, 18),
    ("slow", "C.2"): (4_697_000, 1_834_000, 36_300, 2_500, 39, 17),
    ("fast", "A"): (4_505_000, 1_703_000, 24_100, 1_400, 38, 28),
    ("fast", "B"): (6_124_000, 2_341_000, 33_200, 2_140, 38, 37),
    ("fast", "C.1"): (7_280_000, 2_797_000, 40_000, 2_740, 38, 43),
    ("fast", "C.2"): (8_326_000, 3_254_000, 52_900, 4_060, 39, 46),
}
"""As printed: the `TOTALS`, and the percentages of infections reported and of cases reinfected."""

TABLE_S5 = {
    ("s5", "A"): (4_764_000, 1_798_000, 25_700, 1_490),
    ("s5", "B"): (6_308_000, 2_406_000, 34_900, 2_220),
    ("s5", "C.1"): (7_416_000, 2_845_000, 41_800, 2_860),
}
