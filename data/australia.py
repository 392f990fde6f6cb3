"""Constants of the study of Australia's 2022 Omicron waves.

They are those of Trauer et al. and of their program (monash-emu/aust-covid, BSD-2-Clause),
except where another source is named.
"""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

AGES = tuple(range(0, 80, 5))
"""The first year of age of each band. The last band, 75+, is open."""

PATCHES = ("wa", "other")
"""Western Australia, which kept its border shut, and the rest of the country."""

STRAINS = ("ba1", "ba2", "ba5")
"""In order of arrival."""

SETTINGS = ("home", "school", "work", "other_locations")

DAY_ZERO = date(2019, 12, 31)
"""The seeding times are counted in days from this date."""

START = date(2021, 7, 1)
END = date(2022, 10, 1)
WA_REOPENS = date(2022, 3, 3)

WA_SHARE = 2_749_864 / 25_683_231
"""Western Australia's share of residents at 30 June 2021 (Australian Bureau of Statistics)."""

CASES_PERIOD = (date(2021, 12, 22), END)
DEATHS_PERIOD = (date(2021, 12, 21), date(2022, 9, 16))
"""The first and last day of each target."""

CEILING_DATE = date(2021, 12, 1)
CEILING = 0.04
"""Seroprevalence on ``CEILING_DATE`` may not exceed this proportion."""

ASSAY_SENSITIVITY = 0.78
SEROCONVERSION_DAYS = 14


@dataclass(frozen=True)
class Serosurvey:
    """A survey's proportion ``positive``, and the Beta(alpha, beta) that scores the model.

    The Beta has ``target`` as its mean, and its 95% interval is as near as it can be to
    ``target`` -/+ 0.125.
    """

    surveyed: date
    positive: float
    alpha: float
    beta: float

    @property
    def compared_on(self) -> date:
        """The model's date for this survey: earlier, because antibodies take time to appear."""
        return self.surveyed - timedelta(days=SEROCONVERSION_DAYS)

    @property
    def target(self) -> float:
        """The proportion ever infected, allowing for the infections that the assay misses."""
        return self.positive / ASSAY_SENSITIVITY


SEROSURVEYS = (
    Serosurvey(date(2022, 2, 26), 0.170, alpha=9.15839236883, beta=32.8624667352),
    Serosurvey(date(2022, 6, 13), 0.462, alpha=34.3769455641, beta=23.6620534402),
    Serosurvey(date(2022, 8, 27), 0.652, alpha=29.2714582296, beta=5.74654394692),
)

# Erikstrup et al.: deaths per 100,000 Omicron infections in Denmark, by age in years.
_DANISH = {26.5: 2.6, 43.5: 5.8, 56.0: 14.6, 67.0: 24.6}

# O'Driscoll et al.: deaths per 100 infections before Omicron, for the ages Denmark lacks, and
# for the bands that hold the youngest and the oldest Danish estimate.
_YOUNG = {2.5: 0.003, 7.5: 0.001, 12.5: 0.001, 17.5: 0.003}
_OLD = {72.5: 1.674, 77.5: 3.203, 82.5: 8.292}
_AT_YOUNGEST_DANISH = 0.013
_AT_OLDEST_DANISH = 1.075

# Australian Bureau of Statistics: people aged 75-79 and 80+. The authors add the national column
# to those of the states, which doubles both numbers and leaves their ratio all but unchanged.
_OLDEST_WEIGHTS = (1_614_235, 2_159_161)


def _infection_fatality_ratios() -> tuple[float, ...]:
    """Extend the Danish estimates with O'Driscoll's age pattern, scaled to meet them."""
    per_100k = {
        **{age: ifr * _DANISH[26.5] / _AT_YOUNGEST_DANISH for age, ifr in _YOUNG.items()},
        **_DANISH,
        **{age: ifr * _DANISH[67.0] / _AT_OLDEST_DANISH for age, ifr in _OLD.items()},
    }
    midpoints = np.array([*AGES, 80]) + 2.5
    ratios = np.interp(midpoints, list(per_100k), list(per_100k.values())) / 100_000
    return (*ratios[:-2].tolist(), float(np.average(ratios[-2:], weights=_OLDEST_WEIGHTS)))


IFR = _infection_fatality_ratios()
"""Deaths per infection in each band of ``AGES``, before the fitted multipliers."""
