"""A first study file for a series: defaults picked from the data, each with its reason."""

import datetime
import math
import warnings
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from calib.errors import CalibWarning, DataError
from calib.io.observations import Observations, covered_days
from calib.io.parsing.ages import age_band
from calib.studyfile.document import FORMAT, toml_key, toml_value
from calib.support.periods import lengths

# For each count: its share of infections, with a placeholder value; its delay's mean and SD.
COUNTS = {
    "cases": ("detected", 0.3, 6, 3),
    "admissions": ("admission_ratio", 0.02, 10, 5),
    "deaths": ("fatality_ratio", 0.005, 20, 10),
}
_LATENT_DAYS, _INFECTIOUS_DAYS = 2.5, 3.5
_USUAL_STEPS, _MOST_STEPS, _LEAST_PER_STEP = 40, 160, 3
# Of a week's transmission. Back-tests of under a year chose it; over longer, the level moves too.
_PERSISTENCE, _LONGEST_REVERTING = 0.8, 366
_WAVE_STEP = 21  # Days. A long series gets more steps than usual, so that they are no longer.
_LONGEST_STEP = 35  # Days. With longer ones, the curve cannot follow a wave.
_PER = 100_000  # The usual denominator of rates.
_MOST_INFECTED = 0.4  # The share of the population that the placeholder may imply.
_WEEKDAY_SD = 0.03  # A weekly pattern smaller than this, in logarithms, is not worth fitting.


@dataclass
class StarterRequest:
    """``file`` is as the study file is to name it. ``model`` is a starter's name."""

    data: Observations
    file: str
    selection: dict[str, Any]
    output: str
    model: str
    population: float
    country: str | None
    as_python: bool
    synthetic: bool = False


def draft(request: StarterRequest) -> str:
    data, is_survey = request.data, request.output == "seroprevalence"
    values = data.values.groupby(level=0).sum()
    if not is_survey:
        data.require_counts()
    if len(values) < 3 or not values.any():
        raise DataError(
            f"{data.source} gives {len(values)} dates, with {values.sum():g} in all. A first fit "
            "needs three or more, and not only zeros. Check the selection with `calib data show`."
        )
    firsts, lasts = covered_days(data)
    days, first, span = lengths(firsts, lasts), firsts.min(), (lasts.max() - firsts.min()).days + 1
    choices: dict[str, Any] = {
        "persistence": None,
        "is_survey": is_survey,
        "ages": _ages(request),
        "span": span,
    }
    # A monthly count averages over much of a day's noise, so one is enough for a step.
    is_coarse = np.median(days) >= 28
    per_step = (1 if is_coarse else _LEAST_PER_STEP) * span / len(values)
    choices["per_step"] = 1 if is_coarse else _LEAST_PER_STEP
    for_speed = max(min(span / _USUAL_STEPS, _WAVE_STEP), span / _MOST_STEPS)
    choices["step_days"] = 7 * math.ceil(max(7, per_step, for_speed) / 7 - 1e-9)
    choices["varies"] = span >= 2 * choices["step_days"] and not is_survey
    if span <= _LONGEST_REVERTING:
        choices["persistence"] = _rounded(_PERSISTENCE ** (choices["step_days"] / 7))
    choices["step_sd"] = [_rounded(sd * math.sqrt(choices["step_days"] / 7)) for sd in (0.03, 0.3)]
    if is_survey:
        assert data.totals is not None
        _require_lasting(request, values, data.totals.groupby(level=0).sum())
        # Antibodies remember, so the epidemic must be given time to reach the first survey's level.
        start = first - datetime.timedelta(days=90)
        level = max(data.values.iloc[:3].sum() / data.totals.iloc[:3].sum(), 1e-3)
        seeds = request.population * level / 30
    else:
        choices |= _of_counts(request, values, days.max())
        start = first - datetime.timedelta(days=choices["delay"] + 3 * choices["delay_sd"])
        daily = (data.values / days)[firsts <= first + datetime.timedelta(days=6)]
        opening = max(daily.groupby(level=0).sum().mean(), 0.2)
        seeds = opening / choices["share"] * (_LATENT_DAYS + _INFECTIOUS_DAYS)
    choices["doubts"] = _doubts(request, choices)
    for doubt in choices["doubts"]:
        warnings.warn(doubt, CalibWarning, stacklevel=2)
    high = min(20 * seeds, 0.2 * request.population)
    choices["seeds"] = [_rounded(high / 2000), _rounded(high)]
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.studyfile", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    pages.filters |= {"toml": toml_value, "key": toml_key}
    return pages.get_template("study.toml.jinja").render(
        **vars(request) | choices,
        format=FORMAT,
        people=f"{request.population:_.0f}",
        read=" ".join(str(data).split()),
        start=start.date(),
        varies_from=(first - datetime.timedelta(days=choices.get("delay", 0))).date(),
        latent_days=_LATENT_DAYS,
        infectious_days=_INFECTIOUS_DAYS,
    )


def _doubts(request: StarterRequest, choices: dict[str, Any]) -> list[str]:
    """What the draft may have got badly wrong. Its notes repeat these with every result."""
    found = []
    if not choices.get("whole", True) and request.population != _PER:
        found.append(
            f"The values are not whole numbers, but are taken as {request.output} among "
            f"{request.population:,.0f} people. If they are rates per {_PER:,}, make that the "
            "population."
        )
    if choices["varies"] and choices["step_days"] > _LONGEST_STEP:
        found.append(
            f"Transmission takes a step only every {choices['step_days']} days, which is too "
            "seldom to follow a wave. Fit fewer dates, with --since and --until, or denser data."
        )
    return found


def _require_lasting(request: StarterRequest, positive: pd.Series, tested: pd.Series) -> None:
    """Test positivity comes in waves, and would be fitted wrongly as the share ever infected."""
    parts = np.arange(len(positive)) * 4 // len(positive)
    shares = positive.groupby(parts).sum() / tested.groupby(parts).sum()
    errors = np.sqrt(shares.max() / tested.groupby(parts).sum())
    if request.model != "seirs" and shares.iloc[-1] < 0.7 * shares.max() - 2 * errors.iloc[-1]:
        raise DataError(
            f"The share positive falls from {shares.max():.1%} to {shares.iloc[-1]:.1%}, but with "
            "--total it is fitted as seroprevalence, which does not fall. For test positivity, "
            "fit the positives without --total; for antibodies that wane, use --model seirs."
        )


def _rounded(value: float) -> float | int:
    short = float(f"{value:.2g}")
    return int(short) if short >= 10 else short


def _ages(request: StarterRequest) -> list[int] | None:
    index = request.data.values.index
    if index.nlevels == 1:
        return None
    bands = [age_band(label) for label in index.unique(1)] if index.nlevels == 2 else []
    starts = sorted({int(band[0]) for band in bands if band})
    if len(starts) < 2 or not request.country:
        raise DataError(
            "The starter models can be split by age alone, and take their contacts from --country. "
            "Give that, with a column of age bands; or add up the strata with --sum."
        )
    return starts if starts[0] == 0 else [0, *starts]


def _of_counts(request: StarterRequest, values: pd.Series, days: int) -> dict[str, Any]:
    name, usual, delay, delay_sd = COUNTS[request.output]
    reported = values.sum() / request.population
    if reported > 1 and request.model != "seirs":
        raise DataError(
            f"The data add up to {values.sum():,.0f}, more than the population of "
            f"{request.population:,.0f}. Check --population and the selection, or use "
            "--model seirs."
        )
    share = min(max(usual, _rounded(reported / _MOST_INFECTED)), 1)
    pattern = _weekday_pattern(values) if days == 1 else None
    return {
        "share_name": name,
        "share": share,
        "raised": share > usual,
        "reported": reported,
        "delay": delay,
        "delay_sd": delay_sd,
        "pattern": pattern,
        "is_daily": days == 1,
        "fall": _final_fall(values) if days == 1 and "until" not in request.selection else None,
        "whole": bool((values % 1 == 0).all()),
    }


def _weekday_pattern(values: pd.Series) -> tuple[float, float] | None:
    """The lowest and highest weekday's level, if they differ by more than chance."""
    daily = values.asfreq("D")
    ratios = np.log((daily + 0.5) / (daily.rolling(7, center=True).mean() + 0.5)).dropna()
    if len(ratios) < 14 or ratios.index.day_of_week.nunique() < 7:
        return None
    by_day = ratios.groupby(ratios.index.day_of_week)
    means, noise = by_day.mean(), by_day.sem().mean()
    if means.std() < max(_WEEKDAY_SD, 1.5 * noise):
        return None
    return float(np.exp(means.min())), float(np.exp(means.max()))


def _final_fall(values: pd.Series) -> float | None:
    """The last day against a week before, relative to the week's trend, if it is far too low."""
    daily = values.asfreq("D")
    growth = np.log((daily + 0.5) / (daily.shift(7) + 0.5))
    usual = growth.iloc[-11:-4].dropna()
    if len(usual) < 5:
        return None
    fall = growth.iloc[-1] - usual.median()
    return float(np.exp(fall)) if fall < min(np.log(0.75), -3 * usual.std()) else None


def example() -> pd.DataFrame:
    """Ten weeks of invented cases: one wave, with fewer reports at weekends."""
    dates, rng = pd.date_range("2024-01-01", periods=70), np.random.default_rng(2024)
    wave = 400 / np.cosh((np.arange(70) - 38) / 16) ** 2
    mean = wave * np.where(dates.day_of_week >= 5, 0.7, 1.12)
    return pd.DataFrame({"date": dates, "cases": rng.poisson(rng.gamma(60, mean / 60))})
