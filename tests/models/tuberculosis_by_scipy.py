"""The tuberculosis example's equations in NumPy, for the tests and the benchmark."""

import numpy as np
from scipy.integrate import solve_ivp

YEARS = np.arange(1850, 2037)
AGEING = np.array([1 / 5, 1 / 10, 1 / 20, 1 / 15, 0])
DEATH = np.array([0.02, 0.002, 0.004, 0.008, 0.05])
EARLY, SETTLING = np.array([2.4, 2.0, 0.1, 0.1, 0.1]), np.array([4.4, 4.4, 2, 2, 2])
LATE = np.array([0.0001, 0.0023, 0.0012, 0.0012, 0.0012])


def slope(t, y, beta, detection, progression):
    people = y[:-1].reshape(6, 5)
    S, E, L, I, T, R = people
    force = beta * I[2:].sum() / people.sum()
    found = detection / (1 + np.exp(-0.12 * (t - 1990))) * I
    active, settled, late = progression * EARLY * E, SETTLING * E, LATE * L
    change = np.array(
        [
            -force * S,
            force * (S + 0.3 * L + 0.6 * R) - active - settled,
            settled - late - 0.3 * force * L,
            active + late - found - 0.4 * I,
            found - 2 * T,
            2 * T + 0.2 * I - 0.6 * force * R,
        ]
    )
    change -= (AGEING + DEATH) * people
    change[:, 1:] += (AGEING * people)[:, :-1]
    change[0, 0] += 0.03 * people.sum()
    return np.append(change, found.sum())


def outputs(values, method, rtol):
    start = np.zeros(31)
    start[:5], start[17] = [140e3, 220e3, 320e3, 160e3, 160e3], 100
    y = solve_ivp(slope, YEARS[[0, -1]], start, method, YEARS, args=values, rtol=rtol, atol=rtol).y
    prevalence = 1e5 * y[15:20].sum(axis=0) / y[:-1].sum(axis=0)
    return {"notifications": np.diff(y[-1]), "prevalence": prevalence[:-1]}
