"""The branching process of `nz_reinfection` in vectorised NumPy, with a history for everyone.

It takes the same prepared tables as calib's compiled version, and shares no other code. Loops are
over days and ages, never people. It keeps 14 daily cohorts, and finds parents only for the share of
infections that tracing could reach.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np


class Cohort(NamedTuple):
    """One day's infections, in order of age."""

    day: int
    sizes: np.ndarray
    weight: np.ndarray
    isolation: np.ndarray
    quarantine: np.ndarray


def run(
    population: Any, disease: Any, timetable: Any, moves: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Infections, cases, admissions, deaths and discharges: by day, and by age or source."""
    days, (ages, compartments) = len(timetable.reproduction), population.start.shape
    shares, cohorts, immune = population.start.copy(), deque(maxlen=14), deque()
    by_age, by_source = np.zeros((5, days, ages)), np.zeros((5, days, compartments + 1))
    identity = np.eye(compartments)
    transfers = identity[moves.destinations] - identity[moves.origins]
    for day in range(days):
        counts = np.zeros((ages, compartments + 1), int)
        counts[:, -1] = rng.poisson(timetable.seeds[day])
        if day:
            x = np.concatenate([_infectiousness(c, day, disease, timetable) for c in cohorts])
            running = np.concatenate([[0], np.cumsum(x)])
            edges = running[np.cumsum(np.concatenate([[0], *(c.sizes for c in cohorts)]))]
            matrix = population.next_generation[timetable.period[day]]
            pressure = np.tile(matrix, len(cohorts)) * np.diff(edges)  # From each cohort and age.
            force = timetable.reproduction[day] * pressure.sum(axis=1, keepdims=True)
            counts[:, :-1] = rng.poisson(force * population.susceptibility * shares)
        age, source = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), compartments + 1)

        parents_isolation = np.full(age.size, np.inf)
        reached = np.flatnonzero((rng.random(age.size) < disease.p_trace) & (source < compartments))
        if reached.size:
            sizes = np.bincount(age[reached], minlength=ages)
            group = np.concatenate(
                [
                    rng.choice(pressure.shape[1], size, p=row / row.sum())
                    for row, size in zip(pressure, sizes, strict=True)
                    if size
                ]
            )
            points = rng.uniform(edges[group], edges[group + 1])
            parents = np.searchsorted(running[1:-1], points, side="right")
            parents_isolation[reached] = np.concatenate([c.isolation for c in cohorts])[parents]

        weight, quarantine, isolation, admitted, stay = _histories(
            day, age, source, parents_isolation, population, disease, timetable, rng
        )
        cohorts.append(Cohort(day, counts.sum(axis=1), weight, isolation, quarantine))
        by_age[0, day], by_source[0, day] = counts.sum(axis=1), counts.sum(axis=0)
        events = [(isolation, age, source), *((t, age[admitted], source[admitted]) for t in stay)]
        for event, (time, *strata) in enumerate(events, 1):
            seen = np.flatnonzero(time < days)
            when = time[seen].astype(int)
            for table, stratum in zip((by_age[event], by_source[event]), strata, strict=True):
                cells = np.bincount(when * table.shape[1] + stratum[seen], minlength=table.size)
                table += cells.reshape(table.shape)

        if day:
            immune.append(counts[:, :-1] / population.people[:, None])
            shares = np.maximum(shares - immune[-1], 0)
            shares += (moves.shares[day] * shares[:, moves.origins]) @ transfers
            if len(immune) > 30:
                shares += immune.popleft() @ identity[population.returns_to]
            shares = shares.clip(0, 1)
    return by_age, by_source


def _infectiousness(cohort: Cohort, day: int, disease: Any, timetable: Any) -> np.ndarray:
    factors = disease.generation[day - cohort.day] * np.array(
        [1, disease.c_quar, timetable.c_isol[day]]
    )
    unisolated = np.where(day > cohort.quarantine, factors[1], factors[0])
    return cohort.weight * np.where(day > cohort.isolation, factors[2], unisolated)


def _histories(
    day: int,
    age: np.ndarray,
    source: np.ndarray,
    parents_isolation: np.ndarray,
    population: Any,
    disease: Any,
    timetable: Any,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Times that cannot matter are not drawn."""
    n = age.size
    clinical = rng.random(n) < population.p_clinical[age]
    weight = rng.gamma(disease.dispersion, 1 / disease.dispersion, n)
    weight *= np.where(clinical, 1, disease.subclinical)
    weight[source == population.start.shape[1]] *= timetable.seed_infectiousness[day]
    tested = clinical & (rng.random(n) < timetable.p_test[day][source])
    admitted = clinical & (rng.random(n) < population.p_admitted[age, source])
    traced = parents_isolation < np.inf
    cases, tested, admitted, traced = map(
        np.flatnonzero, (tested | admitted | traced, tested, admitted, traced)
    )

    onset, isolation, quarantine = np.full((3, n), np.inf)
    onset[cases] = day + rng.gamma(5.8, 0.62, cases.size)
    delay = timetable.test_days[day][source[tested]] * rng.standard_exponential(tested.size)
    isolation[tested] = onset[tested] + delay
    quarantine[traced] = parents_isolation[traced] + rng.gamma(3, 1, traced.size)
    isolation[traced] = np.minimum(isolation[traced], np.maximum(quarantine[traced], onset[traced]))
    admission = onset[admitted] + rng.exponential(5, admitted.size)
    discharge = admission + rng.exponential(4, admitted.size)
    dies = rng.random(admitted.size) < population.p_death[age[admitted], source[admitted]]
    isolation[admitted] = np.minimum(isolation[admitted], admission)
    stay = (admission, np.where(dies, discharge, np.inf), discharge)
    return weight, quarantine, isolation, admitted, stay
