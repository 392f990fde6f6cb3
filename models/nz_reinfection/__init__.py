"""Waning and reinfection in New Zealand (Vattiato et al. 2022): a stochastic branching process."""

from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

import calib
from calib.data import nz_reinfection as facts
from calib.data.nz_ba5 import AGES
from calib.likelihoods import LogError
from calib.models.nz_ba5.inputs import read_inputs, surveillance
from calib.models.nz_ba5.synthetic import synthetic_inputs
from calib.models.nz_reinfection.epidemic import SOURCES, Epidemic
from calib.models.nz_reinfection.parameters import PARAMETERS, SYNTHETIC_TRUTH, priors, published

__all__ = ["study"]

_OUTPUTS = {
    "infections": "New infections",
    "cases": "Reported cases",
    "admissions": "Admissions of patients who test positive",
    "deaths": "Deaths within 28 days of a positive test",
    "occupancy": "Patients in hospital who tested positive",
}
_FIRST_REPORT, _MOST_WEEKS = pd.Timestamp("2022-01-25"), 23  # The data end on 7 July.
_MOST_DAYS = 3653
_SEVERITY = (
    "Severity is never fitted. The authors tuned it to all patients and deaths with a positive "
    "test, so it is well above the counts attributed to Covid-19."
)
_ASSUMED = (
    "The rise in transmission from 9 March 2022 and the waning of immunity are assumed, not "
    "fitted. There is no new variant (BA.5 took over in June 2022), and no booster after 4 May."
)
_TOO_LOW = (
    "Scenarios A and B fall far below the cases that New Zealand reported in May and June 2022, "
    "7,600 and 5,800 a day. C.1 comes closest."
)
_SYNTHETIC = "SYNTHETIC: invented vaccination and simulated cases, not New Zealand's."


def study(
    variant: Literal["A", "B", "C.1", "C.2"] = "A",
    waning: Literal["baseline", "slow", "fast", "s5"] = "baseline",
    inputs: Literal["real", "synthetic"] = "real",
    weeks: int = 10,
    days: int = facts.DAYS,
) -> calib.Study:
    """New Zealand's 2022 with waning and reinfection: a stochastic model of five million people.

    Parameters
    ----------
    variant
        Transmission rises by 13% (A), 40% (B) or 67% (C) from 9 March. In C.2, older people also
        mix more from 1 July.
    waning
        Of immunity from infection. "s5" is "fast" with less lasting protection from severe disease.
    weeks
        Of reported cases to fit, from 25 January. A fit runs the model no further.
    days
        To simulate, from 5 January 2022.
    """
    if not isinstance(weeks, int) or not 1 <= weeks <= _MOST_WEEKS:
        raise calib.ModelError(
            f"weeks is {weeks!r}. Give a whole number from 1 to {_MOST_WEEKS}: the reported cases "
            "run from 25 January to 7 July 2022."
        )
    dates = pd.date_range(_FIRST_REPORT, periods=7 * weeks)
    needed = (dates[-1].date() - facts.START).days + 1
    if not isinstance(days, int) or not needed <= days <= _MOST_DAYS:
        raise calib.ModelError(
            f"days is {days!r}. Give a whole number from {needed}, where the {weeks} weeks of "
            f"cases end, to {_MOST_DAYS:,}."
        )
    synthetic, values, fitted = inputs == "synthetic", published(variant, waning), priors()
    epidemic = Epidemic(
        synthetic_inputs() if synthetic else read_inputs("nz_reinfection"),
        facts.WANING[waning].immunity,
        mixing_changes=variant == "C.2",
    )
    m = _model(epidemic, days)
    if synthetic:
        run = epidemic(values | SYNTHETIC_TRUTH, needed, np.random.default_rng(2022))
        cases = pd.Series(run["cases"], m.dates[:needed])
    else:
        cases = surveillance("07-Jul-2022")["cases"]
    # Whole weeks, because reporting follows the day of the week and the model does not.
    weekly = cases.loc[dates].resample("7D").sum()
    notes = [_SEVERITY, _ASSUMED]
    notes += [_SYNTHETIC] if synthetic else [_TOO_LOW] * (variant in ("A", "B"))
    return calib.Study(
        m,
        values | fitted,
        [LogError("cases", weekly, offset=70, period="week", aggregate="sum", reduction="mean")],
        notes=notes,
        synthetic=synthetic,
        sources=dict.fromkeys(values, "Vattiato et al. 2022, as in their program")
        | dict.fromkeys(fitted, "calib's choice, around the value of Vattiato et al. 2022"),
        defaults=values,
        stop_at_data=True,
        sampler=calib.ABCSMC(draws=2000, keep=100),
    )


def _model(epidemic: Epidemic, days: int) -> calib.Model:
    m = calib.Model(facts.START, facts.START + timedelta(days - 1), age=AGES, immunity=SOURCES)
    for name, about in PARAMETERS.items():
        m.parameter(name, description=about.description)
    dims: dict[str, list[str]] = {name: [] for name in _OUTPUTS}
    dims |= {f"{name}_by_{dim}": [dim] for dim in ("age", "immunity") for name in _OUTPUTS}
    counts = [name for name in dims if not name.startswith("occupancy")]
    for name, result in m.simulator(epidemic, list(PARAMETERS), dims, counts=counts).items():
        counted, _, dim = name.partition("_by_")
        m.output(name, result, _OUTPUTS[counted] + f", by {dim}" * bool(dim))
    return m
