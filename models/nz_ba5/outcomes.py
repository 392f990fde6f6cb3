"""The clinical pathways of the BA.5 model, and its outputs."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from calib import Model, Quantity
from calib.blocks import Pathway, Stay
from calib.data.nz_ba5 import BY_AGE
from calib.models.nz_ba5.immunity import LADDER

_TO_REPORT = {"test": Stay(4, stages=2)}
_TO_ADMISSION = _TO_REPORT | {"admission": Stay(1)}
_TO_DEATH = _TO_ADMISSION | {"death": Stay(14, stages=2)}
_HARDLY_ANY = 1e-6  # People. A share of fewer would be the solver's noise.


class Risks(NamedTuple):
    """The chances, by age, that an infection is reported, admitted and fatal.

    ``severity`` multiplies the last two, by level of immunity.
    """

    reported: Quantity
    admitted: Quantity
    fatal: Quantity
    severity: Quantity


def add(m: Model, onsets: Quantity, risks: Risks, N: Quantity, by_strata: bool) -> None:
    """``onsets`` is the people who become infectious a day, by age and level of immunity."""
    infections, severe = onsets.by("age"), (onsets * risks.severity).by("age")
    repeats = onsets.sel(immunity=LADDER.levels_of("infected")).by("age")
    ward = {"ward": Stay(m.array(BY_AGE["t_LOS"], "age"))}
    hospital = Pathway(m, "H", risks.admitted * severe, _TO_ADMISSION | ward)
    rates = {
        "cases": Pathway(m, "C", risks.reported * infections, _TO_REPORT).leaving["test"],
        "admissions": hospital.leaving["admission"],
        "deaths": Pathway(m, "F", risks.fatal * severe, _TO_DEATH).leaving["death"],
    }

    cases = m.output("cases", _count(rates["cases"].sum()), "Reported cases a day")
    over_60 = _count(rates["cases"].sel(age=slice("60-64", None)).sum())
    m.output("share_over_60", _share(m, over_60, cases), "Share of cases aged 60 or over")
    m.output("admissions", _count(rates["admissions"].sum()), "Hospital admissions a day")
    m.output("occupancy", hospital.people["ward"].sum(), "People in hospital")
    m.output("deaths", _count(rates["deaths"].sum()), "Deaths a day")
    m.output("infections_per_capita", infections.sum() / N.sum(), "Infections a person a day")
    m.output(
        "reinfection_share",
        _share(m, repeats.sum(), infections.sum()),
        "Share of infections that are reinfections",
    )
    # A reinfection is known as one only if the first infection was reported too.
    ascertained = _count(rates["cases"]).cumulative()
    ascertained /= m.array(pt.maximum(infections.cumulative(), _HARDLY_ANY))
    again = Pathway(m, "C again", risks.reported * repeats, _TO_REPORT).leaving["test"]
    m.output(
        "reinfection_share_reported",
        _share(m, (ascertained * _count(again)).sum(), cases),
        "Share of cases with an earlier reported infection",
    )
    if not by_strata:
        return
    status = m.array(LADDER.membership, "immunity", "status")
    for name, chance, stays in (
        ("cases", risks.reported, _TO_REPORT),
        ("admissions", risks.admitted * risks.severity, _TO_ADMISSION),
        ("deaths", risks.fatal * risks.severity, _TO_DEATH),
    ):
        entering = ((onsets * chance).by("immunity") * status).by("status")
        *_, last = Pathway(m, f"{name} by status", entering, stays).leaving.values()
        label = f"{name.capitalize()} a day, by"
        m.output(f"{name}_by_age", _count(rates[name]), f"{label} age")
        m.output(f"{name}_by_status", _count(last), f"{label} immunity when infected")


def _count(rate: Quantity) -> Quantity:
    """The authors' count for a date: that of the 24 hours before it begins."""
    return rate.daily.shifted(1)


def _share(m: Model, part: Quantity, whole: Quantity) -> Quantity:
    """Missing before the epidemic. The inner guard keeps those days out of the gradient."""
    return m.array(pt.switch(whole > _HARDLY_ANY, part / pt.maximum(whole, _HARDLY_ANY), np.nan))
