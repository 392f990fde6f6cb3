"""The groups among which doses are shared, and the coverages that their bounds allow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from calib.errors import ModelError

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Groups:
    """Coverages and their bounds are fractions of a group. Uptake is a percentage of everyone."""

    labels: list[str]
    population: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    risk: np.ndarray | None

    def __post_init__(self) -> None:
        if not ((self.population >= 0).all() and self.population.any()):
            raise ModelError(
                f"The groups' populations are {self.population.tolist()}. Give numbers of people."
            )
        for label, low, high in zip(self.labels, self.lower, self.upper, strict=True):
            if not 0 <= low <= high <= 1:
                raise ModelError(
                    f"The coverage of {label!r} is to be at least {low:g} and at most {high:g}. "
                    "Give bounds from 0 to 1, with the lower one not above the upper."
                )

    @property
    def shares(self) -> np.ndarray:
        return self.population / self.population.sum()

    def uptake(self, coverage: np.ndarray) -> float:
        return float(100 * self.shares @ coverage)

    def require_feasible(self, uptake: float) -> None:
        least, most = self.uptake(self.lower), self.uptake(self.upper)
        if not least - _ROUNDING <= uptake <= most + _ROUNDING:
            # Rounded inwards, so that either end can be typed back.
            low, high = math.ceil(least * 100 - 1e-7) / 100, math.floor(most * 100 + 1e-7) / 100
            raise ModelError(
                f"An uptake of {uptake:g}% is impossible: within the bounds on each group's "
                f"coverage, the feasible range is {low:g}% to {high:g}%. Choose an uptake in "
                "that range, or change the bounds."
            )

    def has_choice(self, uptake: float) -> bool:
        """Whether more than one allocation has this uptake."""
        inside = self.uptake(self.lower) + _ROUNDING < uptake < self.uptake(self.upper) - _ROUNDING
        return bool(inside and np.count_nonzero((self.upper > self.lower) * self.population) > 1)

    def by_risk(self, start: np.ndarray, uptake: float) -> np.ndarray:
        """From ``start``, fill groups in order of risk; among equals, the later label first."""
        if self.risk is None:
            raise ModelError(
                "This strategy fills groups in order of risk, which the model does not give. Add "
                "an output 'risk' by group, such as the fatality rate, or pass risk= in Python."
            )
        coverage = start.copy()
        for i in np.argsort(self.risk, kind="stable")[::-1]:
            if self.shares[i]:
                spare = max(uptake - self.uptake(coverage), 0) / 100
                coverage[i] = min(self.upper[i], coverage[i] + spare / self.shares[i])
        return coverage

    def nearest(self, coverage: np.ndarray, uptake: float) -> np.ndarray:
        """``coverage``, moved alike in every group until it has this uptake within the bounds."""

        def moved(shift: float) -> np.ndarray:
            shifted = coverage + shift
            shifted = np.where(shifted < self.lower + 1e-12, self.lower, shifted)
            return np.where(shifted > self.upper - 1e-12, self.upper, shifted)

        def excess(shift: float) -> float:
            return self.uptake(moved(shift)) - uptake

        for shift in (0, -2, 2):
            if abs(excess(shift)) <= _ROUNDING:
                return moved(shift)
        return moved(brentq(excess, -2, 2, xtol=1e-14))
