"""How much faster one variant grows than another, by multinomial regression of sequence counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from calib.errors import DataError, ModelError, listing, unknown

_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class GrowthAdvantage:
    """The log of each variant's ratio to the reference, as a line in time.

    Attributes
    ----------
    coefficients
        For each other variant, the line's ``intercept`` at ``origin`` and its ``slope`` a day.
    covariance
        Of the coefficients, row by row, multiplied by the dispersion.
    dispersion
        The counts' variance over that of random samples (Pearson's estimate), and at least 1.
    """

    reference: Any
    origin: pd.Timestamp
    coefficients: pd.DataFrame
    covariance: np.ndarray
    dispersion: float

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each variant's ``advantage`` a day, with its ``sd`` and a Wald interval.

        ``crossover`` is the date on which it is as common as the reference. It is missing where
        the interval includes zero, since the lines may then never cross.
        """
        if not 0 < level < 1:
            raise ModelError(f"The interval's level is {level}. Give a share, such as 0.95.")
        slope, sd = self.coefficients["slope"], np.sqrt(np.diag(self.covariance)[1::2])
        margin = scipy.stats.norm.ppf((1 + level) / 2) * sd
        days = (-self.coefficients["intercept"] / slope).round()
        days = days.where((slope.abs() > margin) & (days.abs() < 36_525))
        table = {"advantage": slope, "sd": sd, "lower": slope - margin, "upper": slope + margin}
        return pd.DataFrame(table | {"crossover": self.origin + pd.to_timedelta(days, "D")})

    def shares(self, dates: Any) -> pd.DataFrame:
        """The fitted share of each variant on these dates."""
        index = pd.DatetimeIndex(dates, name="date")
        shares = np.exp(_log_shares(_design(index, self.origin), self.coefficients.to_numpy()))
        return pd.DataFrame(shares, index, [self.reference, *self.coefficients.index])


def growth_advantage(counts: pd.DataFrame, reference: Any) -> GrowthAdvantage:
    """Fit each variant's daily growth rate relative to ``reference``, by maximum likelihood.

    ``counts`` has the sequences of each variant (column) on each date (row). Date a week's counts
    by its middle. Intervals widen if the counts scatter more than random samples would, but cannot
    allow for a biased choice of cases to sequence.
    """
    counts = _checked(counts, reference)
    origin = counts.index[len(counts) // 2]
    design, observed = _design(pd.DatetimeIndex(counts.index), origin), counts.to_numpy(float)
    coefficients, information = _maximise(design, observed)
    expected = observed.sum(axis=1, keepdims=True) * np.exp(_log_shares(design, coefficients))
    pearson = ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    freedom = (len(counts) - 2) * len(coefficients)
    dispersion = max(1.0, float(pearson / freedom)) if freedom else 1.0
    table = pd.DataFrame(coefficients, counts.columns[1:], ["intercept", "slope"])
    covariance = dispersion * np.linalg.inv(information)
    return GrowthAdvantage(reference, origin, table, covariance, dispersion)


def _checked(counts: pd.DataFrame, reference: Any) -> pd.DataFrame:
    """The dates with any sequences, in order, with the reference in the first column."""
    if not (isinstance(counts, pd.DataFrame) and isinstance(counts.index, pd.DatetimeIndex)):
        raise DataError("Give sequence counts as a DataFrame indexed by date, a column a variant.")
    if reference not in counts.columns:
        raise DataError(unknown("reference variant", reference, counts.columns))
    values = counts.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not (np.isfinite(values) & (values >= 0) & (values == values.round())).all():
        raise DataError(
            "Sequence counts must be whole numbers from 0 up: not shares, and not missing. Write "
            "0 where a variant was not found."
        )
    others = [variant for variant in counts.columns if variant != reference]
    if not others or counts.columns.has_duplicates or counts.index.hasnans:
        raise DataError("Sequence counts need two or more distinct variants, and a date a row.")
    counts = pd.DataFrame(values, counts.index, counts.columns)[[reference, *others]]
    counts = counts[counts.sum(axis=1) > 0].sort_index()
    _require_overlap(counts)
    return counts


def _require_overlap(counts: pd.DataFrame) -> None:
    """The likelihood has no maximum if a date divides the variants into earlier and later ones."""
    seen = {variant: counts.index[counts[variant] > 0] for variant in counts.columns}
    absent = [variant for variant, dates in seen.items() if dates.empty]
    if absent:
        raise DataError(f"There is no sequence of {listing(absent)}. Drop that column.")
    for date in counts.index.unique():
        earlier = {variant for variant, dates in seen.items() if dates[-1] <= date}
        later = {variant for variant, dates in seen.items() if dates[0] >= date}
        if earlier and later and len(earlier | later) == len(seen):
            raise DataError(
                "The growth advantage has no finite estimate, because the variants do not "
                f"overlap: {listing(sorted(earlier, key=str))} ended by {date:%Y-%m-%d}, and no "
                "other variant came before. Use finer dates, or drop or merge rare variants."
            )


def _design(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    return np.column_stack([np.ones(len(dates)), (dates - origin) / pd.Timedelta(days=1)])


def _log_shares(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return scipy.special.log_softmax(np.pad(design @ coefficients.T, ((0, 0), (1, 0))), axis=1)


def _maximise(design: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, halving steps that overshoot. Returns the estimate and its information."""
    totals, others = counts.sum(axis=1), counts.shape[1] - 1
    estimate = np.zeros((others, 2))
    for _ in range(_MOST_ITERATIONS):
        log_shares = _log_shares(design, estimate)
        shares = np.exp(log_shares[:, 1:])
        score = (counts[:, 1:] - totals[:, None] * shares).T @ design
        spread = shares[:, :, None] * (np.eye(others) - shares[:, None, :])
        information = np.einsum("t,tvw,ti,tj->viwj", totals, spread, design, design)
        information = information.reshape(2 * others, -1)
        step = np.linalg.solve(information, score.ravel()).reshape(others, 2)
        if (step * score).sum() < 1e-6:  # Within a thousandth of a standard error.
            return estimate + step, information
        while (counts * (_log_shares(design, estimate + step) - log_shares)).sum() < 0:
            step /= 2
        estimate = estimate + step
    raise DataError("The regression did not converge. Drop or merge the rarest variants.")
