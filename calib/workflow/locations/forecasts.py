"""Forecasts of many locations, one worker to each."""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from calib.errors import CalibError, DataError, listing
from calib.forecasting.projection import project
from calib.forecasting.quantiles import Quantiles
from calib.parallel.executor import Executor
from calib.results.trace import Trace
from calib.workflow.learning.batch import Kept, each, loaded


def _projected(trace: Trace, until: Any, scenarios: Any, settings: Mapping[str, Any]) -> Quantiles:
    return Quantiles.of(project(trace, until, scenarios, cores=1, **settings))


def by_text(texts: Mapping[str, list[str]], names: Mapping[str, str]) -> list[str]:
    """Each location's remarks once, with the places that they are about unless that is all."""
    places: dict[str, list[str]] = {}
    for code, own in texts.items():
        for text in dict.fromkeys(own):
            places.setdefault(text, []).append(names[code])
    return [
        text if len(own) == len(texts) else f"{listing(own, 6)}: {text}"
        for text, own in places.items()
    ]


def forecast_each(
    kept: Mapping[str, Kept],
    record: Mapping[str, Any],
    until: Any,
    scenarios: Any,
    *,
    draws: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    periods: Mapping[str, Any] | None = None,
) -> Quantiles:
    """``record`` is that of the fits. ``periods`` are as for `project`, by location."""

    def job(code: str) -> Callable[[], Quantiles]:
        own = None if seed is None else zlib.crc32(f"{seed} {code}".encode())
        settings = {"draws": draws, "seed": own, "periods": (periods or {}).get(code)}
        return partial(_projected, loaded(kept[code]), until, scenarios, settings)

    with Executor(cores, max(len(kept), 1), scheduler) as executor:
        results = dict(each(executor, {code: partial(job, code) for code in kept}))
    found = {code: results[code] for code in kept if isinstance(results[code], Quantiles)}
    failures = {code: results[code] for code in kept if code not in found}
    if not found:
        if failures:
            raise CalibError(next(iter(failures.values())))
        raise DataError("No location has a fit to forecast from. See the fits' report.")
    first, names = next(iter(found.values())), record["names"]
    return Quantiles(
        pd.concat([one.table for one in found.values()], ignore_index=True),
        pd.concat([one.observed for one in found.values()], ignore_index=True),
        record["title"],
        first.variant,
        first.synthetic,
        first.as_of,
        dict(names),
        record["failures"] | failures,
        [code for code, one in found.items() if one.unconverged],
        by_text({code: one.warnings for code, one in found.items()}, names),
        by_text({code: one.notes for code, one in found.items()}, names),
        scenarios=first.scenarios,
    )
