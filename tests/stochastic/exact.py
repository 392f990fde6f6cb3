"""A small SIR's exact chain, by a forward recursion over all its states. It shares no code with
calib."""

import numpy as np
import pandas as pd
from scipy import stats

import calib

PEOPLE, FIRST = 14, 2


def model(days, steps_per_day=2):
    """Returns it with its infection flow and its infectious compartment."""
    m = calib.Model("2024-01-01", pd.Timestamp("2024-01-01") + pd.Timedelta(days=days - 1))
    S, I = m.compartment("S", initial=PEOPLE - FIRST), m.compartment("I", initial=FIRST)
    caught = m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, m.compartment("R"), rate=0.4)
    m.output("ill", I)
    m.output("cases", caught.daily)
    if steps_per_day:
        m.stochastic(steps_per_day)
    return m, caught, I


class Chain:
    """``day`` is a matrix over the pairs of ``S`` and ``I``."""

    def __init__(self, beta, steps_per_day=2):
        pairs = [(s, i) for s in range(PEOPLE + 1) for i in range(PEOPLE + 1 - s)]
        self.S, self.I = np.array(pairs).T
        s, i = self.S[:, None], self.I[:, None]
        self.caught = s - self.S
        infection = stats.binom.pmf(self.caught, s, -np.expm1(-beta * i / PEOPLE / steps_per_day))
        recovery = stats.binom.pmf(i + self.caught - self.I, i, -np.expm1(-0.4 / steps_per_day))
        self.day = np.linalg.matrix_power(infection * recovery, steps_per_day)
        self.start = (self.S == PEOPLE - FIRST) * (self.I == FIRST) * 1.0

    def days(self, count):
        return np.linalg.matrix_power(self.day, count)

    def with_cases(self, count, seen, share):
        """The chances of moving over so many days, and of these Poisson reports of them."""
        return self.days(count) * stats.poisson.pmf(seen, share * self.caught.clip(0) + 0.1)

    def smoothed(self, matrices):
        """The likelihood, and the states' chances given all the data, before and after each."""
        forward, backward = [self.start], [np.ones(self.start.size)]
        for one, other in zip(matrices, matrices[::-1], strict=True):
            forward.append(forward[-1] @ one)
            backward.insert(0, other @ backward[0])
        return forward[-1].sum(), np.multiply(forward, backward) / forward[-1].sum()
