"""How complete the latest values are likely to be, from how earlier ones were revised."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.io.observations import Observations, covered_days

_USUAL_SD = 0.1  # Of the log share. It counts for as much as one past revision.


class Completeness(NamedTuple):
    """The share of its final value that a report shows: lognormal, from so many revisions."""

    mu: float
    sigma: float
    revisions: int


def _by_period(data: Observations) -> pd.DataFrame:
    """With the strata added up."""
    first, last = covered_days(data)
    table = pd.DataFrame({"first": first, "last": last, "value": data.values.to_numpy()})
    return table.groupby(["first", "last"])["value"].agg(["sum", "size"])


def _ages(periods: pd.Index, published: pd.Timestamp) -> np.ndarray:
    """Days from the end of each to its publication."""
    return np.asarray((published - pd.DatetimeIndex(periods.get_level_values(1))).days)


def completeness(
    versions: Mapping[pd.Timestamp, Observations], dates: pd.DatetimeIndex
) -> list[Completeness]:
    """For each of the last version's periods that begin on these dates.

    Each is set beside the earlier reports of the same age, whose values have since settled: they
    are now older than any of these dates.
    """
    *earlier, now = sorted(versions)
    latest = _by_period(versions[now])
    begins = latest.index.get_level_values(0)
    settled, pairs = latest[begins < dates.min()], []
    for published in earlier:
        then = _by_period(versions[published])
        both = then.assign(age=_ages(then.index, published)).join(
            settled.add_suffix("_"), how="inner"
        )
        pairs.append(
            both.loc[both["size"] == both["size_"], ["age", "sum", "sum_"]].to_numpy(float)
        )
    ages, reported, final = np.concatenate([np.zeros((0, 3)), *pairs]).T
    today = pd.Series(_ages(latest.index, now), begins).groupby(level=0).min()
    # Weekly reports may come a few days early or late. Daily ones must match to the day.
    between = (
        np.median(np.diff(pd.DatetimeIndex(sorted(versions))).astype("timedelta64[D]").astype(int))
        if earlier
        else 1
    )
    length = np.median((latest.index.get_level_values(1) - begins).days + 1)
    alike = [np.abs(ages - age) < min(between, length) / 2 for age in today[dates]]
    return [_estimate(reported[same], final[same]) for same in alike]


def _estimate(reported: np.ndarray, final: np.ndarray) -> Completeness:
    """A ratio of sums, so that small counts weigh little and zeros do no harm."""
    if not final.sum() > 0:
        return Completeness(0, _USUAL_SD, 0)
    share, squares = (reported.sum() + 0.5) / (final.sum() + 0.5), (final**2).sum()
    count = final.sum() ** 2 / squares  # As many revisions of equal size would say as much.
    # Which events are reported late is partly chance, and the likelihood has that part already.
    chance = share * abs(1 - share) * final.sum()
    scatter = max(((reported - share * final) ** 2).sum() - chance, 0) / squares / share**2
    variance = np.log1p((count * scatter + _USUAL_SD**2) / count)
    error = variance / count + abs(1 - share) / (reported.sum() + 0.5)
    # A shortfall that may well be chance is mostly disregarded.
    mu = np.log(share) ** 3 / (np.log(share) ** 2 + error)
    return Completeness(float(mu), float(np.sqrt(variance + error)), final.size)
