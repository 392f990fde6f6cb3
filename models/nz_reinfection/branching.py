"""The branching process, compiled.

Its distribution is that of drawing a parent and a history for every infection, but only cases are
ever individuals. Three facts about Poisson and gamma variates allow this:

- A Poisson number of people, sorted by chance into kinds, is a Poisson number of each kind.
- People who never become cases neither isolate nor lead to tracing. So only the sum of their
  infectiousness matters, and a sum of gamma variates of one scale is one gamma variate.
- Only the traced need a parent. They are found by proposing parents as if none isolated, and
  keeping each with the chance that isolation and quarantine leave.

No draw depends on the length of the run. Numba's cache does not notice changes to other files, so
whatever comes from them is an argument.
"""

from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from calib.support.cache import compiled_once

EVENTS = ("infections", "cases", "admissions", "deaths", "discharges")
_INFECTION, _CASE, _ADMISSION, _DEATH, _DISCHARGE = range(5)
_SUBCLINICAL, _UNREPORTED, _TESTED, _ADMITTED, _TRACED = range(5)  # Kinds of new infection.
# A cohort has a column for each case infected on one day. Weights are running totals within an age.
_WEIGHT, _ISOLATION, _QUARANTINE = range(3)

INFECTIOUS_DAYS, _IMMUNE_DAYS = 14, 30
_KEPT = INFECTIOUS_DAYS + 1
_ONSET_SHAPE, _ONSET_SCALE = 5.8, 0.62
_TRACING_SHAPE = 3.0  # Of the days from a case's isolation to a contact's quarantine.
_DAYS_TO_ADMISSION, _DAYS_IN_HOSPITAL = 5.0, 4.0


class Population(NamedTuple):
    """A *source* is the compartment that an infection came from or, after them, a seed."""

    people: np.ndarray  # By age.
    start: np.ndarray  # Shares, by age and compartment.
    susceptibility: np.ndarray  # By compartment.
    returns_to: np.ndarray  # By compartment.
    p_clinical: np.ndarray  # By age.
    p_admitted: np.ndarray  # If clinical, by age and source.
    p_death: np.ndarray  # If admitted, by age and source.
    next_generation: np.ndarray  # By period, the age infected and the age infecting, for R = 1.


class Disease(NamedTuple):
    generation: np.ndarray  # The weight of each day since infection, from 0.
    subclinical: float  # Their relative infectiousness.
    dispersion: float
    p_trace: float
    c_quar: float


class Timetable(NamedTuple):
    """By day. Testing is also by source, and goes by the day of infection."""

    reproduction: np.ndarray
    period: np.ndarray
    seeds: np.ndarray  # Expected, by age.
    seed_infectiousness: np.ndarray
    p_test: np.ndarray
    test_days: np.ndarray
    c_isol: np.ndarray  # With `INFECTIOUS_DAYS` more days than the run.


class _State(NamedTuple):
    """Rings are indexed by the day, modulo their length."""

    shares: np.ndarray  # By age and compartment.
    immune: np.ndarray  # A ring of the shares just infected, by where they came from.
    unreported: np.ndarray  # A ring of the infectiousness to come, by age.
    reported: np.ndarray  # The same, of those who are or will be cases.
    edges: np.ndarray  # A ring of the columns at which each age begins in a cohort.
    by_age: np.ndarray  # Counts, by event and day.
    by_source: np.ndarray


# Python never calls these, and a way for it to do so would take longer to compile than they do.
_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def run(
    population: Population,
    disease: Disease,
    timetable: Timetable,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Counts by event, day and age; the same by source; and the number of days completed.

    The run stops short if a day would infect more people of some age than there are, which daily
    steps cannot represent. That also bounds its time and memory.
    """
    days, (ages, compartments) = len(timetable.reproduction), population.start.shape
    state = _State(
        population.start.copy(),
        np.zeros((_IMMUNE_DAYS, ages, compartments)),
        np.zeros((_KEPT, ages)),
        np.zeros((_KEPT, ages)),
        np.zeros((_KEPT, ages + 1), np.int64),
        np.zeros((len(EVENTS), days, ages)),
        np.zeros((len(EVENTS), days, compartments + 1)),
    )
    completed = _advance(population, disease, timetable, moves, state, rng)
    return state.by_age, state.by_source, completed


@partial(compiled_once, error_model="numpy")
def _advance(
    population: Population,
    disease: Disease,
    timetable: Timetable,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray],
    state: _State,
    rng: np.random.Generator,
) -> int:
    ages, compartments = state.shares.shape
    cohorts = [np.empty((3, 0)) for _ in range(_KEPT)]
    exposed, untraced = np.empty((ages, compartments)), np.empty(ages)
    for day in range(len(timetable.reproduction)):
        now, matrix = day % _KEPT, population.next_generation[timetable.period[day]]
        for age in range(ages):
            everyone = traceable = 0.0
            for other in range(ages):
                everyone += matrix[age, other] * state.unreported[now, other]
                traceable += matrix[age, other] * state.reported[now, other]
            everyone += traceable
            if timetable.reproduction[day] * everyone > population.people[age]:
                return day
            untraced[age] = max(everyone - disease.p_trace * traceable, 0.0)
            for k in range(compartments):
                open_to = population.susceptibility[k] * state.shares[age, k]
                exposed[age, k] = timetable.reproduction[day] * open_to
        for age in range(ages):
            state.unreported[now, age] = state.reported[now, age] = 0

        counts = _untraced(day, untraced, exposed, population, timetable, rng)
        traced = _traced(
            day, cohorts, state.edges, matrix, exposed, disease, timetable.c_isol[day], rng
        )
        cohorts[now] = _new_cohort(traced, counts, state.edges[now])
        _draw_cases(day, cohorts[now], counts, population, disease, timetable, state, rng)
        _draw_unreported(day, counts, disease, timetable.seed_infectiousness[day], state, rng)
        _move(day, counts, population, moves, state)
    return len(timetable.reproduction)


@_inner
def _untraced(
    day: int,
    pressure: np.ndarray,
    exposed: np.ndarray,
    population: Population,
    timetable: Timetable,
    rng: np.random.Generator,
) -> np.ndarray:
    """The day's infections by age, source and kind, with none yet traced."""
    ages, seed = exposed.shape
    counts = np.zeros((ages, seed + 1, _TRACED + 1), np.int64)
    for age in range(ages):
        for k in range(seed + 1):
            mean = timetable.seeds[day, age] if k == seed else pressure[age] * exposed[age, k]
            if mean > 0:
                clinical, p_test = mean * population.p_clinical[age], timetable.p_test[day, k]
                admitted = clinical * population.p_admitted[age, k]
                at_home = clinical - admitted
                means = (mean - clinical, at_home * (1 - p_test), at_home * p_test, admitted)
                for kind in range(_TRACED):
                    counts[age, k, kind] = rng.poisson(means[kind])
    return counts


@_inner
def _traced(
    day: int,
    cohorts: list[np.ndarray],
    edges: np.ndarray,
    matrix: np.ndarray,
    exposed: np.ndarray,
    disease: Disease,
    c_isol: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A row for each of the day's traced infections: age, source and the parent's isolation."""
    ages, compartments = exposed.shape
    to_source, to_age = np.empty((ages, compartments)), np.empty((ages, ages))  # Running totals.
    for age in range(ages):
        for k in range(compartments):
            to_source[age, k] = exposed[age, k] + (to_source[age, k - 1] if k else 0.0)
        for parent in range(ages):
            reach = matrix[age, parent] * to_source[age, -1]
            to_age[parent, age] = reach + (to_age[parent, age - 1] if age else 0.0)
    found = _parents(day, cohorts, edges, to_age[:, -1], disease, c_isol, rng)
    for i in range(len(found)):
        parent, age, k = int(found[i, 0]), 0, 0
        point = rng.random() * to_age[parent, -1]
        for other in range(ages - 1):  # Counting leaves the processor no branch to guess.
            age += to_age[parent, other] <= point
        point = rng.random() * to_source[age, -1]
        for other in range(compartments - 1):
            k += to_source[age, other] <= point
        found[i, 0], found[i, 1] = age, k
    return found


@_inner
def _parents(
    day: int,
    cohorts: list[np.ndarray],
    edges: np.ndarray,
    reach: np.ndarray,
    disease: Disease,
    c_isol: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The rows of `_traced`, with the parent's age in the place of the child's, and no source.

    ``reach`` is the infections that a unit of infectiousness causes, by the parent's age.
    """
    proposals, most = np.zeros((_KEPT, len(reach)), np.int64), 0
    for lag in range(1, _KEPT):
        then = (day - lag) % _KEPT
        cohort, chance = cohorts[then], disease.p_trace * disease.generation[lag]
        for age in range(len(reach)):
            if edges[then, age] < edges[then, age + 1]:
                weight = cohort[_WEIGHT, edges[then, age + 1] - 1]
                proposals[then, age] = rng.poisson(chance * weight * reach[age])
                most += proposals[then, age]

    found, count, points = np.empty((most, 3)), 0, np.empty(most + 1)
    for then in range(_KEPT):
        cohort = cohorts[then]
        for age in range(len(reach)):
            number, case, last = proposals[then, age], edges[then, age], edges[then, age + 1] - 1
            if not number:
                continue
            # Uniform points in ascending order, so that one pass through the cohort finds them all.
            length = 0.0
            for i in range(number + 1):
                length += rng.standard_exponential()
                points[i] = length
            stretch = cohort[_WEIGHT, last] / length
            for i in range(number):
                while case < last and cohort[_WEIGHT, case] <= stretch * points[i]:
                    case += 1
                isolation = cohort[_ISOLATION, case]
                unisolated = disease.c_quar if day > cohort[_QUARANTINE, case] else 1.0
                found[count, 0], found[count, 2] = age, isolation
                count += rng.random() < (c_isol if day > isolation else unisolated)
    return found[:count]


@_inner
def _new_cohort(traced: np.ndarray, counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Count the traced, and lay out the day's cases by age, source and kind.

    Until their histories are drawn, the traced hold their parents' isolation as their quarantine.
    """
    ages, sources, _ = counts.shape
    for i in range(len(traced)):
        counts[int(traced[i, 0]), int(traced[i, 1]), _TRACED] += 1
    place, size = np.empty((ages, sources), np.int64), 0
    for age in range(ages):
        for k in range(sources):
            place[age, k] = size + counts[age, k, _TESTED] + counts[age, k, _ADMITTED]
            size = place[age, k] + counts[age, k, _TRACED]
        edges[age + 1] = size
    cohort = np.empty((3, size))
    for i in range(len(traced)):
        age, k = int(traced[i, 0]), int(traced[i, 1])
        cohort[_QUARANTINE, place[age, k]] = traced[i, 2]
        place[age, k] += 1
    return cohort


@numba.njit(inline="always")
def _gamma(shape: float, rng: np.random.Generator) -> float:
    """Marsaglia and Tsang's (2000) method, for a shape of 1 or more that the compiler knows."""
    centre = shape - 1 / 3
    while True:
        normal = rng.standard_normal()
        cube = (1 + normal * (9 * centre) ** -0.5) ** 3
        if cube > 0:
            uniform, square = rng.random(), normal * normal
            if uniform < 1 - 0.0331 * square * square:
                return centre * cube
            if np.log(uniform) < square / 2 + centre * (1 - cube + np.log(cube)):
                return centre * cube


@_inner
def _draw_cases(
    day: int,
    cohort: np.ndarray,
    counts: np.ndarray,
    population: Population,
    disease: Disease,
    timetable: Timetable,
    state: _State,
    rng: np.random.Generator,
) -> None:
    """Give each new case a history, count its events, and book its infectiousness."""
    (ages, sources, _), shape, case = counts.shape, disease.dispersion, 0
    by_age, by_source = state.by_age, state.by_source
    days = by_age.shape[1]
    for age in range(ages):
        # Changes in the weight isolated and quarantined, by the days since infection.
        isolating, quarantining, total = np.zeros(_KEPT + 1), np.zeros(_KEPT + 1), 0.0
        for k in range(sources):
            p_test, test_days = timetable.p_test[day, k], timetable.test_days[day, k]
            p_clinical, p_admitted = population.p_clinical[age], population.p_admitted[age, k]
            p_death = population.p_death[age, k]
            scale = timetable.seed_infectiousness[day] if k == sources - 1 else 1.0
            for kind in range(_TESTED, _TRACED + 1):
                for _ in range(counts[age, k, kind]):
                    # The square of a normal variate has the paper's shape, and is far cheaper.
                    if shape == 0.5:
                        weight = scale * rng.standard_normal() ** 2
                    else:
                        weight = scale * rng.standard_gamma(shape) / shape
                    onset = day + _ONSET_SCALE * _gamma(_ONSET_SHAPE, rng)
                    isolation = quarantine = np.inf
                    tested, admitted = kind == _TESTED, kind == _ADMITTED
                    if admitted:
                        tested = rng.random() < p_test
                    elif kind == _TRACED:
                        quarantine = cohort[_QUARANTINE, case] + _gamma(_TRACING_SHAPE, rng)
                        isolation = max(quarantine, onset)
                        if rng.random() < p_clinical:
                            tested, admitted = rng.random() < p_test, rng.random() < p_admitted
                        else:
                            weight *= disease.subclinical
                    if tested:
                        isolation = min(isolation, onset + test_days * rng.standard_exponential())
                    if admitted:
                        admission = onset + _DAYS_TO_ADMISSION * rng.standard_exponential()
                        discharge = admission + _DAYS_IN_HOSPITAL * rng.standard_exponential()
                        death = discharge if rng.random() < p_death else np.inf
                        isolation = min(isolation, admission)
                        stay = ((_ADMISSION, admission), (_DISCHARGE, discharge), (_DEATH, death))
                        for event, time in stay:
                            if time < days:
                                by_age[event, int(time), age] += 1
                                by_source[event, int(time), k] += 1
                    if isolation < days:
                        by_age[_CASE, int(isolation), age] += 1
                        by_source[_CASE, int(isolation), k] += 1

                    isolated = min(int(isolation) + 1 - day, _KEPT)
                    isolating[isolated] += weight
                    if quarantine < isolation:
                        quarantining[min(max(int(quarantine) + 1 - day, 1), _KEPT)] += weight
                        quarantining[isolated] -= weight
                    total += weight
                    cohort[_WEIGHT, case] = total
                    cohort[_ISOLATION, case] = isolation
                    cohort[_QUARANTINE, case] = quarantine
                    case += 1

        in_isolation = in_quarantine = 0.0
        for lag in range(1, _KEPT):
            in_isolation += isolating[lag]
            in_quarantine += quarantining[lag]
            prevented = (1 - timetable.c_isol[day + lag]) * in_isolation
            prevented += (1 - disease.c_quar) * in_quarantine
            left = max(total - prevented, 0.0)
            state.reported[(day + lag) % _KEPT, age] += disease.generation[lag] * left


@_inner
def _draw_unreported(
    day: int,
    counts: np.ndarray,
    disease: Disease,
    seed_infectiousness: float,
    state: _State,
    rng: np.random.Generator,
) -> None:
    """Book the infectiousness of those who will never be cases."""
    ages, sources, _ = counts.shape
    for age in range(ages):
        total = 0.0
        for kind, relative in ((_SUBCLINICAL, disease.subclinical), (_UNREPORTED, 1.0)):
            local = 0
            for k in range(sources - 1):
                local += counts[age, k, kind]
            for number, scale in ((local, 1.0), (counts[age, -1, kind], seed_infectiousness)):
                if number:
                    drawn = rng.standard_gamma(number * disease.dispersion) / disease.dispersion
                    total += relative * scale * drawn
        for lag in range(1, _KEPT):
            state.unreported[(day + lag) % _KEPT, age] += disease.generation[lag] * total


@_inner
def _move(
    day: int,
    counts: np.ndarray,
    population: Population,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray],
    state: _State,
) -> None:
    """Count and take out the infected, vaccinate and wane, and bring back the recovered."""
    origins, destinations, rates = moves
    shares, immune = state.shares, state.immune[day % _IMMUNE_DAYS]
    ages, compartments = shares.shape
    change = np.empty(compartments)
    for age in range(ages):
        for k in range(compartments):
            change[k] = 0
        for k in range(compartments + 1):
            infected = 0
            for kind in range(_TRACED + 1):
                infected += counts[age, k, kind]
            state.by_age[_INFECTION, day, age] += infected
            state.by_source[_INFECTION, day, k] += infected
            if k < compartments:
                change[population.returns_to[k]] += immune[age, k]
                immune[age, k] = infected / population.people[age]
                shares[age, k] = max(shares[age, k] - immune[age, k], 0.0)
        for m in range(len(origins) if day else 0):  # The first day only seeds.
            moved = rates[day, age, m] * shares[age, origins[m]]
            change[origins[m]] -= moved
            change[destinations[m]] += moved
        for k in range(compartments):
            shares[age, k] = min(max(shares[age, k] + change[k], 0.0), 1.0)
