"""What a forecast of a stochastic model adds: each draw's luck, and whether infection dies out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from calib.forecasting.scenarios import Scenarios
from calib.model.symbols.scope import DayEnd
from calib.model.system.system import System
from calib.results.saved_model import SavedModel
from calib.results.trace import Trace
from calib.stochastic.trajectory import Path


def paths(
    trace: Trace, kept: np.ndarray, saved_model: SavedModel, rng: np.random.Generator
) -> list[Path]:
    """Those of the fit's outputs, with new luck after them."""
    assert saved_model.system.chance
    after = saved_model.system.chance.steps.times(saved_model.calendar).size - 1
    later = rng.random(trace.outputs.sizes["sample"])
    return [
        Path(np.append(own.begins, after), np.append(own.keys, later[i]))
        for i, own in zip(kept, map(trace.path, kept), strict=True)
    ]


def with_infected(system: System) -> System:
    """With one more value, if it is stochastic and its infected are known."""
    if not (system.chance and system.chance.infected):
        return system
    states, symbol = list(system.rates), pt.dscalar()
    total = pt.stack([states[i].sum() for i in system.chance.infected]).sum()
    return replace(
        system,
        values=[*system.values, symbol],
        orders=[*system.orders, ()],
        defined=system.defined | {symbol: DayEnd(total)},
    )


def extinction(infected: xr.DataArray) -> pd.DataFrame:
    share = (infected == 0).mean("sample").to_series()
    error = np.sqrt(share * (1 - share) / infected.sizes["sample"])
    return pd.DataFrame({"probability": share, "mc_error": error}).reset_index()


def assumptions(trace: Trace, scenarios: Scenarios) -> list[str]:
    if not trace.is_filtered:
        return []
    firsts = [change.first for changes in scenarios.placed.values() for change in changes]
    notes = ["Each draw goes on from a course of the epidemic that is drawn given the data."]
    notes += ["The scenarios use the baseline's random numbers."] * bool(firsts)
    if min(firsts, default=np.inf) < scenarios.unseen:
        notes.append(
            "A change within the data keeps the luck of the epidemic as it was, but only roughly "
            "once the two courses part. How far luck would have carried over cannot be learnt."
        )
    return notes
