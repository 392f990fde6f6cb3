"""The compartments, flows and outputs of the Australian model."""

from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import pytensor.tensor as pt

import calib
from calib.data import australia as facts
from calib.data.australia import AGES, STRAINS
from calib.models.australia.inputs import Inputs
from calib.models.australia.parameters import DESCRIPTIONS, UNITS

Quantity = calib.Quantity
PROCESSES = ("first", "early_reinfection", "late_reinfection")


def build(
    inputs: Inputs, *, mobility: bool, vaccination: bool, end: date = facts.END
) -> calib.Model:
    levels = ("unvacc", "vacc", "waned") if vaccination else ("nonimm", "imm")
    patches = inputs.population.columns
    m = calib.Model(
        facts.START,
        end,
        process=PROCESSES,
        past=STRAINS,
        strain=STRAINS,
        age=AGES,
        patch=patches,
        immunity=levels,
    )

    def p(name: str) -> Quantity:
        return m.parameter(name, description=DESCRIPTIONS[name], unit=UNITS.get(name, ""))

    def curve(data: object, name: str) -> Quantity:
        return m.series(data, between="linear", outside="hold", name=name)

    population = m.array(inputs.population, "age", "patch", name="population")
    shares = [1, 0, 0] if vaccination else [1 - p("imm_prop"), p("imm_prop")]
    groups = ("age", "patch", "immunity")
    S = m.compartment("S", *groups, initial=population * m.array(shares, "immunity"))
    E = m.compartment("E", "strain", *groups, stages=4)
    I = m.compartment("I", "strain", *groups, stages=4)
    R = m.compartment("R", "past", *groups)
    W = m.compartment("W", "past", *groups)

    # Five people bring in each strain, divided equally among the groups whatever their size.
    seed_time = m.array([p(f"{strain}_seed_time") for strain in STRAINS], "strain")
    seeds = 5 * m.pulse(
        seed_time + m.days_to(facts.DAY_ZERO), days=10, shape="triangle", name="seeding"
    )
    evenly = np.ones((len(AGES), len(patches), len(levels)))
    m.imports(E, seeds * m.array(evenly / evenly.sum(), *groups))

    setting = {name: m.matrix(matrix, "age", name=name) for name, matrix in inputs.contacts.items()}
    contacts = setting["home"] + setting["school"]
    for name in ("work", "other_locations"):
        contacts += setting[name] * (
            curve(inputs.mobility[name], f"{name}_mobility") if mobility else 1
        )
    reopened = m.ramp(
        facts.WA_REOPENS, p("wa_reopen_period"), m.array(patches != "wa", "patch"), name="reopened"
    )
    protected = m.array([level in ("imm", "vacc") for level in levels], "immunity")
    rate = p("contact_rate") * (1 - p("imm_infect_protect") * protected) * reopened
    later = m.array(np.triu(np.ones((3, 3)), 1), "past", "strain")
    escape = later * m.array([0, p("ba2_escape"), p("ba5_escape")], "strain")
    # Leaving the 15 seeds out of the denominator saves a fifth of the time, and changes no output
    # by 1e-4 of its peak.
    mixing: dict[str, Any] = {"contacts": contacts, "population": population.by("age")}
    infections = [
        m.infection(source, E, by=I, rate=rate * susceptibility, carries="strain", **mixing)
        for source, susceptibility in ((S, 1), (R, escape), (W, 1))
    ]
    m.flow(E, I, mean_days=p("latent_period"))
    m.flow(I, R.rename(past="strain"), mean_days=p("infectious_period"))
    m.flow(R, W, mean_days=p("natural_immunity_period"))
    if vaccination:
        child, booster = (
            curve(inputs.child_vaccination, "child_doses"),
            curve(inputs.booster_vaccination, "boosters"),
        )
        ages = np.array(AGES)
        doses = child * m.array(ages == 5, "age") + booster * m.array(ages >= 15, "age")
        m.move([S, E, I, R, W], "immunity", {"unvacc": "vacc"}, rate=doses)
        m.move([S, E, I, R, W], "immunity", {"vacc": "waned"}, rate=1 / p("vacc_immune_period"))

    # Symptoms begin as people leave the first of the four infectious stages.
    onsets = I.stages[0].by("strain", "age") * (4 / p("infectious_period"))
    incidence = m.output("incidence", _daily(onsets.sum()), "Symptom onsets a day")
    detected = {day: 1 - (1 - p("start_cdr")) ** r for day, r in inputs.testing_ratio.items()}
    cdr = m.output("cdr", curve(detected, "detection"), "Share of cases detected")
    for suffix, published in (("", True), ("_corrected", False)):
        notified = cdr * incidence.convolved(_kernel(p("notifs_mean"), 2, published))
        label = "Notified cases a day, " + ("as published" if published else "corrected")
        m.output(f"notifications_ma{suffix}", notified.rolling_mean(7), label)
    severity = p("ifr_adjuster") * m.array([1, p("ba2_rel_ifr"), 1], "strain")
    fatal = _daily((onsets * severity * m.array(facts.IFR, "age", name="ifr")).sum())
    deaths = fatal.convolved(_kernel(p("deaths_mean"), 5, published=True))
    m.output("deaths_ma", deaths.rolling_mean(7), "Deaths a day")
    for age in (75, 15):
        never, total = (
            x.by("age").sel(age=slice(age, None)).sum() for x in (S, m.population("age"))
        )
        m.output(
            f"seropos_{age}plus", 1 - never / total, f"Share ever infected, aged {age} and over"
        )

    infectious = m.output("infectious", I.sum(), "People infectious")
    caused = _daily(m.array([flow.by("strain") for flow in infections], "process"))
    m.output("infections", caused, "Infections a day")
    some = m.array(pt.switch(infectious > 1, infectious, np.nan))
    m.output(
        "reproduction_number",
        caused.sum() * p("infectious_period") / some,
        "Infections per infectious person",
    )
    for strain in STRAINS:
        m.output(f"{strain}_prop", I.sel(strain=strain).sum() / some, "Share of the infectious")
    return m


def _daily(rate: Quantity) -> Quantity:
    """The authors' daily value of a flow: the mean of its rates at two midnights."""
    return (rate + rate.shifted(1)) / 2


def _kernel(mean: Quantity, shape: int, published: bool) -> Callable[[Quantity], Quantity]:
    """The authors' delay weights. As published, they count the first day twice."""
    cdf = calib.GammaDelay(mean, shape=shape).cdf
    return lambda lag: (cdf(lag + 1) - cdf(lag - 1)) / 2 * (1 + published * (lag < 1))
