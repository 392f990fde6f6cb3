"""An SEIR model by age and vaccination, with a leaky vaccine and daily imported infections."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import calib
from calib.data import nz_vaccination as tables
from calib.models.nz_vaccination.limits import within_limits

COVERAGES = [f"v{10 * decade}" for decade in range(len(tables.AGES))]


def build(
    population: Sequence[float],
    contacts: np.ndarray,
    eligible: Sequence[float],
    response: np.ndarray,
    dual: bool,
) -> calib.Model:
    """``response`` multiplies the vaccines' effectiveness by age; ``dual`` adds a second one."""
    vaccines = ["none", "main", "second"] if dual else ["none", "main"]
    m = calib.Model("2022-01-01", "2023-12-31", age=tables.AGES, vaccine=vaccines)

    def by_age(values: Any) -> calib.Quantity:
        return m.array(values, "age")

    R0 = m.parameter("R0", description="Reproduction number with nobody vaccinated")
    imports = m.parameter("imports", description="Infected arrivals a day")
    ifr = m.parameter("ifr", "age", description="Percent of unvaccinated infections that kill")
    ihr = m.parameter("ihr", "age", description="Percent of unvaccinated infections admitted")
    cap = m.parameter("cap", description="Greatest coverage in percent; 0 for the paper's rule")
    coverage = by_age([m.parameter(name, description="Share vaccinated") for name in COVERAGES])
    second, ve_disease, ve_infection = _vaccines(m, dual)
    R0 = R0 * within_limits(R0, imports, cap, ifr, ihr, coverage, second, ve_disease, ve_infection)

    N, u, rho = map(by_age, (population, tables.SUSCEPTIBILITY, tables.CLINICAL_FRACTION))
    ed, ei = (ve / 100 * by_age(response) for ve in (ve_disease, ve_infection))
    clinical = rho * (1 - ed) / (1 - ei).clip(1e-12, 1)
    shares = [1 - coverage, coverage * (1 - second), coverage * second][: len(vaccines)]

    S = m.compartment("S", "age", "vaccine", initial=N * m.array(shares, "vaccine"))
    E, P, I, A = (m.compartment(name, "age", "vaccine") for name in "EPIA")
    H = m.compartment("H", counted=False)
    m.imports(E.sel(vaccine="none"), imports * by_age(_import_shares()))
    infections = m.infection(
        S,
        E,
        by={P: 1, I: 1, A: tables.SUBCLINICAL_INFECTIOUSNESS},
        rate=R0 / _r0_per_beta(contacts) * u * (1 - ei),
        contacts=m.matrix(contacts, "age"),
        population=N,
    )
    m.flow(E, P, mean_days=tables.LATENT_DAYS, share=clinical)
    m.flow(E, A, mean_days=tables.LATENT_DAYS, share=1 - clinical)
    onsets = m.flow(P, I, mean_days=tables.PRESYMPTOMATIC_DAYS)
    resolved = m.exit(I, mean_days=tables.CLINICAL_DAYS)
    m.exit(A, mean_days=tables.SUBCLINICAL_DAYS)
    # A clinical case runs the same risks whether vaccinated or not, so both divide by rho.
    admissions = m.imports(H, (onsets * ihr / 100 / rho).sum())
    deaths = (resolved * ifr / 100 / rho).sum()
    m.exit(H, mean_days=tables.HOSPITAL_DAYS)

    _level(m, "active_cases", (P + I + A).sum(), "Infectious people, with imports")
    _count(m, "community_cases", infections.sum(), "Infections, without imports")
    _level(m, "hospitalised", H, "People in hospital")
    _count(m, "hospitalisations", admissions, "Admissions")
    _count(m, "deaths", deaths, "Deaths")

    # What `calib.allocate` reads. The vaccinated are in S, so the model's "R0" is the paper's Reff.
    cap = cap + (cap == 0) * (90 + 10 * (R0 >= 4))
    least = by_age(np.minimum(tables.LEAST_COVERAGE, eligible))
    m.output("reff", m.r0(), "Reproduction number when the borders open")
    m.output("coverage", coverage, "Share vaccinated")
    m.output("population", N, "People")
    m.output("min_coverage", least, "Least coverage in an allocation")
    m.output("max_coverage", by_age(eligible) * cap / 100, "Greatest coverage in an allocation")
    m.output("risk", ifr, "Priority under the strategy high_risk")
    return m


def _vaccines(m: calib.Model, dual: bool) -> tuple[calib.Quantity, ...]:
    """The second vaccine's share of each age's doses; effectiveness against disease, infection."""
    second = m.array(np.zeros(len(tables.AGES)), "age")
    if dual:
        second = m.parameter("second_share", "age", description="Share given the second vaccine")

    def against(what: str) -> calib.Quantity:
        names = [f"ve_{what}", f"second_ve_{what}"][: 1 + dual]
        given = [m.parameter(name, description=f"Percent of {what} prevented") for name in names]
        return m.array([0, *given], "vaccine")

    return second, against("disease"), against("infection")


def _r0_per_beta(contacts: np.ndarray) -> float:
    """The spectral radius of the next-generation matrix at beta = 1, with nobody vaccinated."""
    rho = np.array(tables.CLINICAL_FRACTION)
    days = rho * (tables.PRESYMPTOMATIC_DAYS + tables.CLINICAL_DAYS)
    days += (1 - rho) * tables.SUBCLINICAL_INFECTIOUSNESS * tables.SUBCLINICAL_DAYS
    return float(np.abs(np.linalg.eigvals(np.outer(tables.SUSCEPTIBILITY, days) * contacts)).max())


def _import_shares() -> np.ndarray:
    """In proportion to the national population, within ages 20 to 59 and within the rest."""
    people, share = np.array(tables.POPULATION), tables.IMPORTS_AGED_20_TO_59
    working = np.isin(tables.AGES, tables.AGES[2:6])
    return people * np.where(
        working, share / people[working].sum(), (1 - share) / people[~working].sum()
    )


def _count(m: calib.Model, name: str, flow: calib.Quantity, description: str) -> None:
    m.output(name, flow.daily, f"{description}, a day")
    m.output(f"total_{name}", flow.daily.cumulative(), f"{description}, so far")


def _level(m: calib.Model, name: str, people: calib.Quantity, description: str) -> None:
    peak: Any = m.output(name, people.at_end_of_day, description)
    # Each pass doubles the window over which the greatest is taken.
    for power in range(len(m.dates).bit_length()):
        peak = np.maximum(peak, peak.shifted(2**power))
    m.output(f"peak_{name}", peak, f"{description}, at most so far")
