"""The starter models: SIR, SEIR and SEIRS, with the outputs that surveillance data measure."""

import datetime
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

import calib

Date = str | datetime.date
Structure = Literal["sir", "seir", "seirs"]
Drift = Literal["smooth", "random_walk", "reverting", "damped_trend", "constant"]
Count = Literal["cases", "admissions", "deaths"]
Share = Literal["detected", "admission_ratio", "fatality_ratio"]

# For each count: the parameter that is its share of infections, and what that means.
_COUNTS = {
    "cases": ("detected", "Share of infections reported as cases"),
    "admissions": ("admission_ratio", "Share of infections admitted"),
    "deaths": ("fatality_ratio", "Share of infections that are fatal"),
}
OUTPUTS = [*_COUNTS, "seroprevalence", "infections", "infectious", "rt"]
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_IN_PYTHON = Mode("py", None)  # For known numbers, which are not worth compiling.


def starter(
    start: Date,
    end: Date,
    population: Any,
    *,
    structure: Structure = "seir",
    stages: int = 2,
    contacts: Any = None,
    transmission: Drift = "smooth",
    step_days: int = 7,
    varies_from: Date | None = None,
    change_points: Sequence[Date] = (),
    mobility: Any = None,
    outputs: Sequence[Count | Literal["seroprevalence"]] = ("cases",),
    weekday: Sequence[Count] = (),
    by_age: Sequence[Share] = (),
    age_profiles: Mapping[Share | Literal["susceptibility"], Sequence[float]] | None = None,
    seasonal: bool = False,
    fit_susceptible: bool = False,
    stochastic_steps: int | None = None,
) -> calib.Model:
    """A model for a first fit. It also has the outputs ``infections``, ``rt`` and ``infectious``.

    Parameters
    ----------
    population
        A number, or a pandas Series by age band. With bands, each output has a twin by age, such
        as ``cases_by_age``. `calib.data.demography` gives both this and the contacts.
    stages
        Of the latent and infectious periods. With 1 they are exponential.
    contacts
        Between the age bands. Without them everyone mixes evenly.
    transmission
        How it drifts from ``varies_from`` on, with a step every ``step_days``: as a spline, as a
        random walk, as a spline that reverts to its first level or has a damped trend, or not at
        all. Change points and mobility multiply this. Their product is the input
        ``transmission``, which starts at 1.
    change_points
        Dates from which transmission is multiplied by the parameter ``change``.
    mobility
        A dated series in any unit. Transmission is ``exp(mobility_effect)`` times as high at its
        greatest value as at its least.
    weekday
        The counts that are reported unevenly through the week.
    by_age
        The shares that have a value of their own in each age band.
    age_profiles
        Known relative risks by age band. The share's parameter is then its population's mean.
    seasonal
        Transmission is also multiplied by the input ``season``, a yearly cycle around 1 with the
        parameters ``seasonality`` and ``seasonal_peak``. ``r0`` is then for a day when it is 1.
    fit_susceptible
        For a disease to which an unknown share is immune. The parameters ``susceptible``,
        ``r_start`` and ``initial_prevalence`` replace ``initial_immune``, ``r0`` and
        ``initial_infected``. Data can tell these apart, and their priors suit any population.
    stochastic_steps
        Move whole people by chance, in so many steps a day.
    """
    profiles = dict(age_profiles or {})
    ages = ["age"] if isinstance(population, pd.Series) else []
    if not ages and (contacts is not None or by_age or profiles):
        raise calib.ModelError("contacts, by_age and age_profiles need a population by age.")
    if not (ages or np.ndim(population) == 0):
        raise calib.ModelError("Give the population as a number, or a pandas Series by age band.")
    if not np.all(np.asarray(population, dtype=float) >= 1):
        raise calib.ModelError("The population must be 1 or more, in every age band.")
    _require_among("structure", [structure], get_args(Structure))
    _require_among("transmission", [transmission], get_args(Drift))
    _require_among("outputs", outputs, OUTPUTS)
    counts = [name for name in _COUNTS if name in outputs]
    _require_among("weekday", weekday, counts)
    _require_among("by_age", by_age, get_args(Share))
    _require_among("age_profiles", profiles, [*get_args(Share), "susceptibility"])
    dimensions: dict[str, Any] = {"age": population.index} if ages else {}
    dimensions |= {"weekday": _WEEKDAYS} if weekday else {}
    dimensions |= {"change_on": [str(date) for date in change_points]} if change_points else {}
    m = calib.Model(start, end, **dimensions)

    people = m.array(population, *ages, name="population")
    if fit_susceptible:
        seeds = m.parameter("initial_prevalence", description="Infected at the start", unit="share")
        immune = 1 - m.parameter("susceptible", description="Not immune at the start", unit="share")
    else:
        seeds = m.parameter("initial_infected", description="Infected at the start", unit="people")
        seeds = seeds / people.sum()
        immune = m.parameter("initial_immune", description="Immune at the start", unit="share")
    infectious = m.parameter("infectious_days", description="Infectious period", unit="days")
    infected = seeds.clip(0, 1 - immune) * people
    whole = (lambda people: people) if stochastic_steps is None else partial(_whole, m)
    infected = whole(infected)
    S = m.compartment("S", *ages, initial=(1 - immune) * people - infected)
    if structure == "sir":
        I = entered = m.compartment("I", *ages, initial=infected, stages=stages)
    else:
        latent = m.parameter("latent_days", description="Latent period", unit="days")
        waiting = whole(infected * latent / (latent + infectious))
        entered = m.compartment("E", *ages, initial=waiting, stages=stages)
        I = m.compartment("I", *ages, initial=infected - waiting, stages=stages)
    R = m.compartment("R", *ages, initial=immune * people)

    at_start = "R at the start" + ", apart from the season" * seasonal
    if fit_susceptible:
        r0 = m.parameter("r_start", description=at_start) / (1 - immune).at_start
    else:
        r0 = m.parameter("r0", description=f"{at_start}, if nobody were immune")
    if seasonal:
        amplitude = m.parameter("seasonality", description="Log of the season's highest factor")
        peak = m.parameter(
            "seasonal_peak", description="The season's peak, in days after 1 January"
        )
        r0 = r0 * m.seasonal(amplitude, peak, name="season")
    relative: Any = 1
    steps: dict[str, Any] = {"every": step_days, "start": varies_from}
    if transmission in ("smooth", "random_walk"):
        relative = np.exp(m.random_walk("transmission", smooth=transmission == "smooth", **steps))
    elif transmission != "constant":
        has_trend = transmission == "damped_trend"
        relative = np.exp(m.autoregression("transmission", trend=has_trend, **steps))
    for date in change_points:
        change = m.parameter("change", "change_on", description="Multiplier of transmission")
        relative *= m.step(date, 1, change.sel(change_on=str(date)), name=f"change_{date}")
    if mobility is not None:
        relative *= _mobility_factor(m, mobility)
    rate, mixing = r0 / infectious.at_start * m.array(relative, name="transmission"), None
    if ages:
        risk, mixing = _mixing(m, population, contacts, profiles.pop("susceptibility", None))
        rate *= risk
    infections = m.infection(S, entered, by=I, rate=rate, contacts=mixing).daily
    if structure != "sir":
        m.flow(entered, I, mean_days=latent)
    m.flow(I, R, mean_days=infectious)
    if structure == "seirs":
        immunity = m.parameter("immunity_days", description="Duration of immunity", unit="days")
        m.flow(R, S, mean_days=immunity)

    def report(name: str, value: calib.Quantity, description: str, total: Any = None) -> None:
        m.output(name, value.sum() if total is None else total, description)
        if ages:
            m.output(f"{name}_by_age", value, description)

    for name in counts:
        share_name, meaning = _COUNTS[name]
        dims = ages if share_name in by_age else []
        share = m.parameter(share_name, *dims, description=meaning, unit="share")
        if share_name in profiles:
            # Scaled by the numbers as given, so that a scenario on one band leaves the others.
            given, size = m.array(profiles[share_name], "age"), m.array(population, "age")  # type: ignore[index]
            risk = m.array(given, name=f"{share_name}_profile")
            share = share * risk * (size.sum() / (given * size).sum())
            m.output(f"{share_name}_by_age", share, meaning, unit="share")
        events = share * infections
        delay = calib.GammaDelay(
            m.parameter(f"{name}_delay", description=f"Mean delay to {name}", unit="days"),
            m.parameter(f"{name}_delay_sd", description=f"SD of delay to {name}", unit="days"),
        )
        effect = _weekday_effect(m, name) if name in weekday else 1
        # Adding up before the delay spares the fit one convolution for each age band.
        reported, total = (x.delayed(delay) * effect for x in (events, events.sum()))
        report(name, reported, f"{name.capitalize()} a day", total)
    if "seroprevalence" in outputs:
        total = 1 - S.sum() / m.population()
        report("seroprevalence", 1 - S / m.population(*ages), "Share infected or immune", total)
    report("infections", infections, "Infections a day")
    m.output("infectious", I.sum(), "People infectious")
    m.output("rt", m.rt(), "Effective reproduction number")
    if stochastic_steps is not None:
        m.stochastic(stochastic_steps)
    return m


def _whole(m: calib.Model, people: calib.Quantity) -> calib.Quantity:
    """Rounded so as to keep their total, which matters more than any one age band."""
    so_far = pt.round(pt.cumsum(pt.concatenate([pt.zeros(1), people.values.ravel()])))
    return m.array((so_far[1:] - so_far[:-1]).reshape(people.values.type.shape), *people.dims)


def _require_among(keyword: str, given: Iterable[str], choices: Sequence[str]) -> None:
    if isinstance(given, str):
        raise calib.ModelError(f"{keyword} is {given!r}. Give a list, such as [{given!r}].")
    if stray := [name for name in given if name not in choices]:
        raise calib.ModelError(f"{keyword} names {stray[0]!r}. Choose among {list(choices)}.")


def _mixing(m: calib.Model, population: pd.Series, contacts: Any, susceptibility: Any) -> Any:
    """Susceptibility and contacts, scaled so that ``r0`` is the reproduction number."""
    size = len(population)
    if contacts is None:
        contacts = np.tile(population / population.sum(), (size, 1))
    risk = m.array(np.ones(size) if susceptibility is None else susceptibility, "age")
    matrix = m.array(contacts, "age", "age'")
    matrix, generation = (x.values.eval(mode=_IN_PYTHON) for x in (matrix, risk * matrix))
    if generation.shape != (size, size):
        raise calib.ModelError(f"contacts must be a matrix of {size} by {size} age bands.")
    scaled = matrix / np.abs(np.linalg.eigvals(generation)).max()
    return 1 if susceptibility is None else risk, m.matrix(scaled, "age", name="contacts")


def _mobility_factor(m: calib.Model, mobility: Any) -> calib.Quantity:
    series = mobility.values if isinstance(mobility, calib.Observations) else mobility
    if not isinstance(series, pd.Series):
        raise calib.ModelError(
            'mobility must be a dated series, or { file = "..." } in a study file.'
        )
    dated = series.dropna().rename(lambda day: pd.Timestamp(day).tz_localize(None)).sort_index()
    during = dated.reindex(m.dates, method="ffill").fillna(dated.iloc[0])
    if during.max() == during.min():
        raise calib.DataError("mobility does not change during the run. Check its dates.")
    if (m.dates[-1] - dated.index[-1]).days > 7:
        message = f"Mobility ends on {dated.index[-1]:%Y-%m-%d}, and is held from then on."
        warnings.warn(message, calib.CalibWarning, stacklevel=3)
    if dated.index[0] > m.dates[0]:
        dated = pd.concat([during[:1], dated])
    extent = (during.cummax() - during.cummin()).replace(0, 1)
    dated.attrs = extent.attrs = series.attrs  # They say when a week's value was known.
    level = m.series(dated, outside="hold", name="mobility")
    effect = m.parameter("mobility_effect", description="Log effect of mobility over its range")
    return np.exp(effect * (level - during.iloc[0]) / m.latest(extent))


def _weekday_effect(m: calib.Model, count: str) -> calib.Quantity:
    shares = m.parameter(f"{count}_weekday", "weekday", description=f"Share of a week's {count}")
    today = (m.time + m.dates[0].day_of_week) % 7
    effect = 7 * (shares * (m.array(np.arange(7), "weekday") == np.floor(today))).sum()
    return effect.by_report_date()
