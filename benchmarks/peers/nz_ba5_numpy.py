"""The BA.5 model in plain NumPy and SciPy, written from its equations. It imports no calib.

The state is one array with a column for each age, and holds only what the five error terms need.
As in calib, I, A and R are kept for five groups of levels. Every linear move between rows is part
of a matrix product. Parameters are numbers, or arrays of shape (draws, 1, 1) for a whole batch.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special

DAYS = 489
S, E, I, A, R = slice(0, 14), slice(14, 28), slice(28, 33), slice(33, 38), slice(38, 43)
N, V, PEOPLE, N_AND_V = slice(43, 44), slice(44, 47), slice(0, 47), slice(43, 47)
CASES, ADMISSIONS, DEATHS, ROWS = 49, 53, 59, 60  # The running totals that end each chain.
GROUP = np.array([0, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4])
IN_GROUP = np.eye(5)[GROUP].T


def moves(pairs: Mapping[int, int]) -> np.ndarray:
    """The change in each level (row) when people leave a level (column)."""
    matrix = np.zeros((14, 14))
    for old, new in pairs.items():
        matrix[old, old], matrix[new, old] = -1, 1
    return matrix


def after_recovery(titre: float) -> np.ndarray:
    def shares(s: float) -> np.ndarray:
        first = np.exp(-s) * np.array([1, s, s * s / 2])
        return np.append(first, 1 - first.sum())

    drop = np.log10(35 / titre)
    return shares(scipy.optimize.brentq(lambda s: shares(s) @ np.arange(4) - drop, 0, 9))


def immunity(vaccine_scale: float) -> np.ndarray:
    """Against infection and against severe disease, as columns by level."""
    titres = np.outer([0.2 * vaccine_scale, 0.4 * vaccine_scale, 35], 0.1 ** np.arange(4)).ravel()
    against = [scipy.special.expit(2.94 * np.log10(titres / half)) for half in (0.2, 0.03)]
    return np.pad([against[0], np.maximum(against[1], 0.5)], ((0, 0), (2, 0)))[..., None]


def unit(x: Any) -> Any:
    return np.minimum(np.maximum(x, 0.0), 1.0)


def bell(t: float, mean: Any, sd: float) -> Any:
    return np.exp(-0.5 * ((t - mean) / sd) ** 2) / (sd * 2.5066282746310002)


class Peer:
    """``doses`` is by day, dose and age; ``targets`` holds days, observations and an offset."""

    def __init__(
        self,
        ages: Mapping[str, np.ndarray],
        contacts: tuple[np.ndarray, np.ndarray],
        doses: np.ndarray,
        vaccinated: np.ndarray,
        targets: list[tuple[np.ndarray, np.ndarray, float]],
    ) -> None:
        self.ages, self.targets = ages, targets
        self.doses, self.dose_slopes = doses, np.diff(doses, axis=0)
        self.early, self.change = contacts[0], contacts[1] - contacts[0]
        p_clin = ages["p_clin"]
        self.p_sub, self.testing = 1 - p_clin, p_clin + 0.4 * (1 - p_clin)
        self.grid = np.linspace(0, 1, 1001)
        blends = self.early + self.grid[:, None, None] * self.change
        generation = blends * np.outer(p_clin + 0.5 * (1 - p_clin), ages["u"])
        self.normaliser = 1 / np.abs(np.linalg.eigvals(generation)).max(axis=1)
        self.unprotected, self.escape = 1 - immunity(1), immunity(1) - immunity(0.4)
        ageing = np.eye(16, k=1) / (5 * 365.25)
        self.demography = ageing - np.diag(ageing.sum(1) + ages["mu_per_1000_per_year"] / 365_250)
        self.waning = moves({k: k + 1 for k in (2, 3, 4, 6, 7, 8)})
        self.pulsed = np.zeros((ROWS, ROWS))
        self.pulsed[S, S] = moves({10: 11, 11: 12, 12: 13})
        self.pulsed[10:14, R] = np.transpose([after_recovery(x) for x in (4, 4, 15, 35, 35)]) / 0.54
        self.pulsed[R, R] = -np.eye(5) / 0.54
        self.pulsed = self.pulsed[:43, :43].copy()
        boosted = dict.fromkeys((2, 3, 4, 5, 7, 8, 9), 6) | dict.fromkeys((11, 12, 13), 10)
        self.dosing = moves({0: 1, 1: 2} | boosted)
        self.due = np.eye(4) - np.eye(4, k=1)
        self.linear = np.zeros((ROWS, ROWS))
        steps = [(k, 38 + (k - 28) % 5, 1 / 2.3) for k in range(28, 38)]
        for first, rates in (
            (47, [0.5, 0.5]),
            (50, [0.5, 0.5, 1]),
            (54, [0.5, 0.5, 1, 1 / 7, 1 / 7]),
        ):
            steps += [(first + i, first + i + 1, rate) for i, rate in enumerate(rates)]
        for old, new, rate in steps:
            self.linear[old, old], self.linear[new, old] = -rate, rate
        self.linear[E, E] = -np.eye(14)
        self.infectiousness = np.repeat([1, 0.5], 5)[None]
        self.start = np.zeros((ROWS, 16))
        self.start[N_AND_V] = np.vstack([ages["N0"], vaccinated])
        self.start[[0, 1, 2, 6]] = self.due @ self.start[N_AND_V]

    def rates(self, t: float, y: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
        ages, susceptible, exposed = self.ages, y[..., S, :], y[..., E, :]
        change = self.linear @ y
        change[..., PEOPLE, :] += y[..., PEOPLE, :] @ self.demography
        change[..., ::43, 0] += 59_637 / 365.25  # Births, into S1 and N.

        elapsed = t - 370 - p["ramp_start_offset"]
        b = p["alpha_M"] * unit(elapsed / p["contact_ramp_days"])
        reproduction = p["R1"] + (p["R2"] - p["R1"]) * unit(elapsed / (p["ramp_days"] - 1))
        seeds = 2.3e-4 * bell(t, 320 + p["seed_offset"], 1.75) * ages["N0"]
        infectious = self.infectiousness @ y[..., 28:38, :] + seeds
        met = infectious @ self.early + b * (infectious @ self.change)
        scale = np.interp(b, self.grid, self.normaliser) * reproduction / 2.3
        to_infection, to_severe = self.unprotected + scipy.special.ndtr((t - 472) / 2) * self.escape
        infected = susceptible * to_infection * (met * ages["u"] * scale / y[..., N, :])
        change[..., E, :] += infected
        onsets = IN_GROUP @ exposed
        change[..., I, :] += ages["p_clin"] * onsets
        change[..., A, :] += self.p_sub * onsets

        day = int(t)
        doses = self.doses[day] + (t - day) * self.dose_slopes[day]
        due, groups = self.due @ y[..., N_AND_V, :], IN_GROUP @ susceptible
        each = doses / (due + 1e-12)
        left_over = each * (due - groups[..., :4, :]) / (groups[..., 4:, :] + 1e-12)
        chance = np.concatenate([unit(each), unit(left_over).sum(-2, keepdims=True)], axis=-2)
        dosed = self.dosing @ (chance[..., GROUP, :] * susceptible)
        change[..., S, :] += dosed + p["r_w"] * (self.waning @ susceptible) - infected
        change[..., V, :] += doses[:3]
        change[..., :43, :] += (p["r_w"] + 0.39 * bell(t, 472, 2)) * (self.pulsed @ y[..., :43, :])

        severe = (to_severe / to_infection).T @ exposed
        change[..., 47:48, :] += p["p_test_clin"] * self.testing * onsets.sum(-2, keepdims=True)
        change[..., 50:51, :] += p["alpha_IHR"] * ages["IHR"] * severe
        change[..., 54:55, :] += p["alpha_IFR"] * ages["IFR"] * severe
        return change

    def with_scipy(self, p: Mapping[str, float]) -> np.ndarray:
        """One draw's errors from ``solve_ivp``.

        Capping the step reaches the accuracy sooner than tightening the tolerance does, and keeps
        the solver from stepping over the seeding.
        """
        run = scipy.integrate.solve_ivp(
            lambda t, y: self.rates(t, y.reshape(ROWS, 16), p).ravel(),
            (0, DAYS),
            self.start.ravel(),
            t_eval=np.arange(DAYS + 1),
            max_step=1,
            atol=1e-2,
        )
        return self.errors(self.read(run.y.T.reshape(-1, ROWS, 16)))

    def with_daily_steps(self, p: Mapping[str, float]) -> np.ndarray:
        """One draw's errors from classical Runge-Kutta steps of a day."""
        return self.errors(self.read(np.array(list(self.days(self.start, p)))))

    def in_a_batch(self, p: Mapping[str, np.ndarray]) -> np.ndarray:
        """The same for many draws at once."""
        p = {name: values[:, None, None] for name, values in p.items()}
        readings = [self.read(y) for y in self.days(np.tile(self.start, p["R1"].shape), p)]
        return np.array([self.errors(one) for one in np.transpose(readings, (2, 1, 0))])

    def days(self, y: np.ndarray, p: Mapping[str, Any]) -> Iterator[np.ndarray]:
        yield y
        for t in range(DAYS):
            a = self.rates(t, y, p)
            b = self.rates(t + 0.5, y + 0.5 * a, p)
            c = self.rates(t + 0.5, y + 0.5 * b, p)
            y = y + (a + 2 * (b + c) + self.rates(t + 1, y + c, p)) / 6
            yield y

    @staticmethod
    def read(y: np.ndarray) -> np.ndarray:
        totals = y.sum(axis=-1).T
        older, exposed = y[:, CASES, 12:].sum(axis=-1), totals[E].sum(axis=0) / totals[43]
        return np.array([totals[CASES], older, totals[ADMISSIONS], totals[DEATHS], exposed])

    def errors(self, readings: np.ndarray) -> np.ndarray:
        cases, older, admissions, deaths = np.diff(readings[:4], prepend=0)
        series = (cases, older / np.maximum(cases, 1e-300), admissions, deaths, readings[4])
        return np.array(
            [
                np.mean(np.log((model[days] + offset) / (observed + offset)) ** 2)
                for model, (days, observed, offset) in zip(series, self.targets, strict=True)
            ]
        )
