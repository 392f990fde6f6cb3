"""Answers that need no calib, and the cheapest ways to ask calib for its own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from small_models import START

import calib

# A test that does not expect a warning also shows that its model gives none.
NO_OTHER_WARNING = pytest.mark.filterwarnings("error::calib.CalibWarning")
# Local errors of 1e-9 a step in `small_models.run`, over at most a few hundred steps.
SOLVED = 1e-6
# Fits and forecasts solve to 1e-6 a step, and keep single precision.
STORED = 1e-4
ANY_SAMPLER = calib.ABC(draws=20, keep=10)
QUIETLY = {"seed": 1, "cores": 1, "progress": False}


def date(day):
    return pd.Timestamp(START) + pd.Timedelta(days=day)


def dated(values, every=1, first=0):
    return pd.Series(values, pd.date_range(date(first), periods=len(values), freq=f"{every}D"))


def by_week(daily):
    return np.reshape(np.asarray(daily), (-1, 7))


def solved(change, initial, days):
    """Each state at each midnight from 0 to ``days``, by SciPy."""
    times = np.arange(days + 1)
    return solve_ivp(change, (0, days), initial, "DOP853", times, rtol=1e-11, atol=1e-11).y


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def arrivals(m, per_day):
    """Daily counts that are exactly the integral of ``per_day``."""
    return m.imports(m.compartment("arrived", *getattr(per_day, "dims", ())), per_day).daily


def steady_model(output, parameter):
    """The text of a model file whose one output is ``parameter`` a day."""
    return (
        "import calib\n"
        "def model(start, end):\n"
        "    m = calib.Model(start, end)\n"
        f"    new = m.imports(m.compartment('X'), m.parameter({parameter!r}))\n"
        f"    m.output({output!r}, new.daily)\n"
        "    return m\n"
    )


def any_fit(study, sampler=ANY_SAMPLER, **settings):
    """For tests of what is done with each draw, whether or not the draws are a good sample."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED|With 10 draws kept", calib.CalibWarning)
        return study.fit(sampler, **QUIETLY | settings)


def draws_of(fit, name):
    """A parameter's value in each of the draws that a fit's outputs and forecasts hold."""
    where = {dim: fit.outputs[dim].reset_coords(drop=True) for dim in ("chain", "draw")}
    return fit.idata["posterior"][name].isel(where).values
