"""Several candidates' forecasts as one, by averaging their quantiles."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, ModelError, listing, warn
from calib.forecasting.forecast import Forecast
from calib.forecasting.quantiles import (
    KEYS,
    SERIES,
    QuantileForecast,
    Quantiles,
    open_forecast,
    quantiles_of,
)
from calib.workflow.backtest.backtest import Backtest, open_backtest, ranked
from calib.workflow.backtest.scoring import ratios

Folder = str | PathLike[str]


def ensemble(
    forecasts: Mapping[str, Forecast | QuantileForecast | Folder],
    backtests: Mapping[str, Backtest | Folder] | None = None,
) -> QuantileForecast:
    """Combine forecasts of the same data, or their folders, by name.

    Each quantile is the mean of the members' own, which is how the forecast hubs combine theirs.

    Parameters
    ----------
    backtests
        Each member's back-test, under the same name. Its weight is then in inverse proportion to
        its score. Without them the weights are equal.
    """
    if not isinstance(forecasts, Mapping) or len(forecasts) < 2:
        raise ModelError("Name two or more forecasts, as in ensemble({'one': a, 'other': folder}).")
    members = {str(name): _opened(given) for name, given in forecasts.items()}
    first = next(iter(members.values()))
    _require_same_data(members)
    weights, doubts = pd.Series(1 / len(members), list(members)), list[str]()
    if backtests is not None:
        weights, doubts = _weights(backtests, members)
    table, failures = _averaged(members, weights)
    how = "equally" if backtests is None else "in inverse proportion to their back-tests' scores"
    found = replace(
        first,
        table=table,
        title="SYNTHETIC: " * any(m.synthetic for m in members.values())
        + f"the ensemble of {', '.join(members)}",
        variant=None,
        synthetic=any(one.synthetic for one in members.values()),
        as_of=max(filter(None, (one.as_of for one in members.values())), default=None),
        names={code: name for one in members.values() for code, name in one.names.items()},
        failures=failures,
        unconverged=list(dict.fromkeys(c for one in members.values() for c in one.unconverged)),
        warnings=[f"{n}: {text}" for n, one in members.items() for text in one.warnings] + doubts,
        notes=[f"Each quantile is the mean of the members' own, weighted {how}."],
        weights=weights.to_dict(),
    )
    warn(found.doubts)
    return QuantileForecast(found)


def _opened(given: Any) -> Quantiles:
    if isinstance(given, Forecast):
        return quantiles_of(given.observations())
    return quantiles_of(given if isinstance(given, QuantileForecast) else open_forecast(given))


def _require_same_data(members: Mapping[str, Quantiles]) -> None:
    """Or forecasts of different places, or from different days, could be averaged."""
    (first, reference), *others = members.items()
    keys = [*SERIES, "date", "last_day"]
    for name, other in others:
        for scenario, changes in reference.scenarios.items():
            if other.scenarios.get(scenario, changes) != changes:
                raise DataError(
                    f"The scenario {scenario!r} is {'; '.join(changes)} in {first!r}, but "
                    f"{'; '.join(other.scenarios[scenario])} in {name!r}. Give both the same."
                )
        both = reference.observed.merge(other.observed, on=keys)
        differing = both[~np.isclose(both["observed_x"], both["observed_y"], equal_nan=True)]
        if len(differing):
            row = differing.iloc[-1]
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data: {_series(row)} of "
                f"{row['date']:%Y-%m-%d} is {row['observed_x']:g} in one and {row['observed_y']:g} "
                "in the other. Fit both to the same data."
            )


def _series(row: Any) -> str:
    return repr(", ".join(filter(None, (row[key] for key in SERIES))))


def _averaged(
    members: Mapping[str, Quantiles], weights: pd.Series
) -> tuple[pd.DataFrame, dict[str, str]]:
    """With the locations that some member failed to forecast, which the ensemble leaves out."""
    failures = {c: f"{n}: {why}" for n, one in members.items() for c, why in one.failures.items()}
    tables = {
        name: one.table[~one.table["location"].isin(list(failures))].set_index(KEYS)
        for name, one in members.items()
    }
    (first, reference), *others = tables.items()
    for name, table in others:
        if len(differing := reference.index.symmetric_difference(table.index)):
            row = dict(zip(KEYS, differing[0], strict=True))
            has, lacks = (first, name) if differing[0] in reference.index else (name, first)
            raise DataError(
                f"{has!r} forecasts {_series(row)} for {row['date']:%Y-%m-%d} to "
                f"{row['last_day']:%Y-%m-%d} in the scenario {row['scenario']!r}, and {lacks!r} "
                "does not. Forecast the same targets, locations, dates and scenarios with each."
            )
    if reference.empty:
        raise DataError("The forecasts hold no future observation. Forecast further.")
    parts = [weights[name] * table.reindex(reference.index) for name, table in tables.items()]
    return sum(parts[1:], parts[0]).reset_index(), failures


def _weights(
    backtests: Mapping[str, Any], members: Mapping[str, Quantiles]
) -> tuple[pd.Series, list[str]]:
    if not isinstance(backtests, Mapping) or set(map(str, backtests)) != set(members):
        raise ModelError(f"Give one back-test for each of {listing(members)}, under that name.")
    opened = {
        str(name): one if isinstance(one, Backtest) else open_backtest(Path(one))
        for name, one in backtests.items()
    }
    for name, one in opened.items():
        variants = members[name].variant, one.variant
        if all(variants) and variants[0] != variants[1]:
            raise DataError(
                f"The forecast {name!r} is of the variant {variants[0]!r}, but its back-test is of "
                f"{variants[1]!r}. Give the back-tests in the forecasts' order."
            )
    together = ranked(opened)
    scores, first = together.scores, next(iter(members.values()))
    if not set(scores["target"]) & set(first.table["target"]):
        raise DataError("The back-tests score none of the forecasts' targets. Check the folders.")
    inverse = 1 / ratios(scores)[list(members)]
    doubts = [f"In the back-tests: {text}" for text in together.warnings if "CONVERGED" in text]
    if scores["date"].max() > (last := first.observed["last_day"].max()):
        doubts.append(
            f"The back-tests score observations after the forecasts' last data, {last:%Y-%m-%d}, "
            "so the weights have hindsight."
        )
    return inverse / inverse.sum(), doubts
