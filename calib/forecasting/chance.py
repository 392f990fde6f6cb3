"""What a forecast of a stochastic model adds: each draw's luck, and whether infection dies out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from calib.errors import listing
from calib.forecasting.scenarios import Scenarios
from calib.model.symbols.scope import DayEnd
from calib.model.symbols.steps import nearest
from calib.model.system.coarseness import Coarseness
from calib.model.system.system import System
from calib.results.postprocess import in_some_draws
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
    chance = scenarios.system.chance
    if not (chance and trace.is_filtered):
        return []
    firsts = [change.first for changes in scenarios.placed.values() for change in changes]
    notes = ["Each draw goes on from a course of the epidemic that is drawn given the data."]
    notes += ["The scenarios use the baseline's random numbers."] * bool(firsts)
    if chance.infected:
        notes.append(
            f"The outbreak has died out once nobody is in {listing(chance.infected_names)}."
        )
    if min(firsts, default=np.inf) < scenarios.unseen:
        notes.append(
            "A change within the data keeps the luck of the epidemic as it was, but only roughly "
            "once the two courses part. How far luck would have carried over cannot be learnt."
        )
    return notes


def doubts(scenarios: Scenarios, coarseness: np.ndarray) -> list[str]:
    """About the steps. Their ``coarseness`` is by scenario and draw."""
    system, calendar, found = scenarios.system, scenarios.calendar, list[str]()
    if system.chance is None:
        return found
    judge, times = Coarseness(system), system.chance.steps.times(calendar)
    for (name, changes), own in zip(scenarios.placed.items(), coarseness, strict=True):
        said = in_some_draws(np.array(list(map(judge, own)), dtype=object))
        ends = np.array([[change.first, change.stop] for change in changes])
        if (np.abs(times[nearest(times, ends)] - ends) > 0.01 * np.diff(times).min()).any():
            said.append(
                "A change begins or ends within a step, and so takes effect only from the next. "
                "Move its dates, or give stochastic() shorter steps."
            )
        found += [f"Under {name!r}: {text}" for text in said]
    return found
