"""Scores of forecasts against what was then observed, beside those of a flat baseline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import counted, listing
from calib.forecasting.contrasts import HUB_LEVELS
from calib.forecasting.quantiles import LEVELS, SERIES, Quantiles
from calib.posterior.terms import Term
from calib.support.periods import DAY, as_days, lengths, middles

_LEVELS = {level: i for i, level in enumerate(HUB_LEVELS)}
SHOWN = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}


def weighted_interval_score(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Of the median and 11 central intervals (Bracher, Ray, Gneiting and Reich 2021).

    That is twice the mean pinball loss of the hubs' 23 quantiles, which are the first axis.
    """
    miss = observed - quantiles
    levels = HUB_LEVELS.reshape(-1, *[1] * (miss.ndim - 1))
    return 2 * np.maximum(levels * miss, (levels - 1) * miss).mean(axis=0)


def flat_baseline(history: pd.Series, date: pd.Timestamp, days: int) -> np.ndarray:
    """The quantiles of "no change": the last value seen, give or take the past changes over as
    long a time, in both directions. For daily data, that is the last value on the same weekday."""
    cycle = 7 if days == 1 and len(history) >= 21 else 1
    gaps = (date - history.index).days
    gap = int(min(gaps[gaps % cycle == 0], default=gaps.min()))
    last = history.iloc[int(np.argmax(gaps == gap))]
    changes = (history - history.shift(gap, freq="D")).dropna().to_numpy()
    if not changes.size:  # Too short a history for that long a time: scale up single steps.
        changes = np.append(np.diff(history), 0) * np.sqrt(gap / days)
    quantiles = last + np.quantile(np.concatenate([changes, -changes]), HUB_LEVELS)
    return quantiles.clip(0) if (history >= 0).all() else quantiles


def uneven_baseline(history: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp) -> np.ndarray:
    """As `flat_baseline`, for periods of different lengths: the daily rate stays the same."""
    adds, first, last = history["adds"].iloc[0], as_days(first), as_days(last)
    rates = history["observed"].to_numpy() / (
        lengths(history["date"], history["last_day"]) if adds else 1
    )
    times = (middles(history["date"], history["last_day"]) - middles(first, last)) / DAY
    # Each rate is set against the one that lay as far before it as the last lies before this.
    earlier = np.abs(times[:, None] + times[-1] - times).argmin(axis=1)
    is_known = (times + times[-1] >= times[0] - 2) & (earlier < np.arange(len(times)))
    changes = (rates - rates[earlier])[is_known]
    if not changes.size:
        changes = np.append(np.diff(rates) * np.sqrt(-times[-1] / np.diff(times)), 0)
    quantiles = rates[-1] + np.quantile(np.concatenate([changes, -changes]), HUB_LEVELS)
    return np.asarray(quantiles.clip(0) if (rates >= 0).all() else quantiles) * (
        lengths(first, last) if adds else 1
    )


def uneven_periods(
    observed: pd.DataFrame, known: pd.DataFrame, until: pd.Timestamp, *, always: bool
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The periods reported after the ``known``, if they follow no rule, or else ``always``."""
    found = {}
    for target, own in observed.groupby("target"):
        days = lengths(own["date"], own["last_day"])
        if (
            always
            or np.ptp(days)
            or (lengths(own["date"].to_numpy()[0], own["date"]) % days[0] != 1 % days[0]).any()
        ):
            last = known.loc[known["target"] == target, "last_day"].max()
            spans = own.loc[own["last_day"].between(last, until, "right"), ["date", "last_day"]]
            spans = spans.drop_duplicates()
            found[str(target)] = as_days(spans["date"]), as_days(spans["last_day"])
    return found


def observations(terms: Mapping[str, Term], *, settled: bool) -> pd.DataFrame:
    """A row for each observation, dated by its first day; if ``settled``, of complete ones only."""
    tables = []
    for name, term in terms.items():
        labels = [values.astype(str) for values in term.strata.values()]
        strata = [", ".join(row) for row in zip(*labels, strict=True)] or ""
        columns = {
            "target": name,
            "stratum": strata,
            "date": term.first_days,
            "observed": term.observed,
        }
        last_days = term.first_days + pd.to_timedelta(term.lengths - 1, "D")
        table = pd.DataFrame(columns | {"last_day": last_days, "adds": term.readings["model"].adds})
        since = term.incomplete_from
        tables.append(table if since is None or not settled else table[term.dates < since])
    return pd.concat(tables, ignore_index=True)


def horizons(days_after: Any, period_days: Any) -> np.ndarray:
    """In periods after the last observation known, or in weeks if periods are shorter."""
    periods = np.maximum(np.rint(days_after / period_days), 1)
    return np.where(period_days < 7, np.ceil(days_after / 7), periods).astype(int)


def _log_offset(observed: pd.Series) -> float:
    """What is added before taking logs: 1 for counts, or else the least positive value, so that the
    score has no unit."""
    return 1.0 if (observed % 1 == 0).all() else observed[observed > 0].min()


def _scored(observed: float, quantiles: np.ndarray, offset: float) -> dict[str, Any]:
    found: dict[str, Any] = {"wis": float(weighted_interval_score(np.array(observed), quantiles))}
    for width, low, high in ((50, 0.25, 0.75), (95, 0.025, 0.975)):
        inside = quantiles[_LEVELS[low]] <= observed <= quantiles[_LEVELS[high]]
        found[f"inside_{width}"] = bool(inside)
    truth = np.log(observed + offset) if observed >= 0 else np.nan
    found["log_wis"] = float(
        weighted_interval_score(np.array(truth), np.log(quantiles.clip(0) + offset))
    )
    return found


def score(
    forecast: Quantiles, observed: pd.DataFrame, known: pd.DataFrame, cutoff: pd.Timestamp
) -> pd.DataFrame:
    """A row for each observation that the forecast covers and that was not yet ``known``."""
    rows, histories = [], dict(list(known.groupby(SERIES, sort=False)))
    for key, own in observed.groupby(SERIES, sort=False):
        if (history := histories.get(key)) is None:
            continue
        (location, target, stratum), last = key, history["last_day"].max()
        days, apart = lengths(own["date"], own["last_day"]), own["date"].diff().median().days
        is_sparse = apart >= max(28, 2 * days.max())  # Such as a yearly survey.
        is_even, period = not (np.ptp(days) or is_sparse), apart if is_sparse else np.median(days)
        later = own[own["last_day"] > last].merge(forecast.table, on=[*SERIES, "date", "last_day"])
        offset = _log_offset(own["observed"])
        for new, ours in zip(later.itertuples(), later[LEVELS].to_numpy(float), strict=True):
            row = {"cutoff": cutoff, "target": target, "stratum": stratum, "date": new.date}
            row |= {"days_ahead": (new.last_day - cutoff).days, "observed": new.observed}
            row |= {key: float(ours[_LEVELS[level]]) for key, level in SHOWN.items()}
            if is_even:
                flat = flat_baseline(history.set_index("date")["observed"], new.date, days[0])
            else:
                flat = uneven_baseline(history, new.date, new.last_day)
            row |= _scored(new.observed, ours, offset)
            row |= {f"baseline_{k}": x for k, x in _scored(new.observed, flat, offset).items()}
            row |= {"converged": location not in forecast.unconverged, "location": location}
            row["horizon"] = int(horizons((new.last_day - last).days, period))
            rows.append(row)
    table = pd.DataFrame(rows)
    logs = [column for column in table if "log_" in column]
    return table[[*table.columns.drop(logs), *logs]]


def summarise(scores: pd.DataFrame, *by: str) -> pd.DataFrame:
    """Mean scores, their ratio to the baseline's, and the share of observations in each band."""
    groups = scores.groupby(list(by), sort=False)
    table = groups[["wis", "baseline_wis"]].mean()
    table.insert(0, "observations", groups.size())
    table["relative_wis"] = table["wis"] / table["baseline_wis"]
    for column in ("inside_50", "inside_95", "baseline_inside_50", "baseline_inside_95"):
        table[column.replace("inside", "coverage")] = groups[column].mean()
    table[["log_wis", "baseline_log_wis"]] = groups[["log_wis", "baseline_log_wis"]].mean()
    table["relative_log_wis"] = table["log_wis"] / table["baseline_log_wis"]
    return table


def _deciding(scores: pd.DataFrame) -> str:
    """In the data's units, the largest of several locations would decide alone."""
    has_logs = scores["log_wis"].notna().groupby(scores["target"]).any().all()
    return "log_wis" if scores["location"].nunique() > 1 and has_logs else "wis"


def ratios(scores: pd.DataFrame, column: str | None = None) -> pd.Series:
    """By run. Targets count alike, by the geometric mean of their scores over the baseline's."""
    relative = summarise(scores, "run", "target")[f"relative_{column or _deciding(scores)}"]
    return np.exp(np.log(relative.clip(1e-12, 1e12)).groupby("run", sort=False).mean())


def verdict(scores: pd.DataFrame) -> str:
    """A lead is clear if it is over twice its standard error across cut-offs."""
    column, found = _deciding(scores), ratios(scores)
    best, count = found.idxmin(), scores["cutoff"].nunique()
    own = scores[scores["run"] == best]
    figures = (
        f"{found[best]:.2f} times the flat baseline's score"
        f"{' on the log scale' * (column != 'wis')} over {counted(count, 'cut-off')}, "
        f"so it {'beats' if found[best] < 1 else 'does not beat'} that baseline. "
        f"Its 50% and 95% bands held {own['inside_50'].mean():.0%} and "
        f"{own['inside_95'].mean():.0%} of the observations."
    )
    parts = [] if scores["converged"].all() else ["NOT CONVERGED: do not rely on these scores."]
    if len(found) == 1:
        return " ".join([*parts, f"The forecast has {figures}"])
    by_cutoff = np.log(scores.groupby(["cutoff", "target", "run"])[column].mean().clip(lower=1e-12))
    table = by_cutoff.groupby(["cutoff", "run"]).mean().unstack("run")
    gaps = table.sub(table.pop(best), axis=0)
    clear = (gaps.mean() > 2 * gaps.sem()) & (count >= 3)
    parts.append(f"{best!r} forecasts best, with {figures}")
    parts += [f"It is clearly ahead of {listing(clear.index[clear])}."] * bool(clear.any())
    parts += [f"It cannot be told apart from {listing(clear.index[~clear])}."] * (not clear.all())
    return " ".join(parts)
