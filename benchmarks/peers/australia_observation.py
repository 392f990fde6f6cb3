"""The Australian model's observation process and likelihood, as published, in JAX.

The peers differ only in how they solve the epidemic. Each hands its daily series to this module.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jax.scipy.stats import beta
from protocol import Problem

FIRST_DAY, LAST_DAY = 548, 1005
DAYS = np.arange(FIRST_DAY, LAST_DAY + 1.0)
NOTIFICATION_DELAY_SHAPE, DEATH_DELAY_SHAPE = 2.0, 5.0

Series = dict[str, Array]


def observe(
    problem: Problem,
    p: Mapping[str, Array],
    onsets: Array,
    fatal_onsets: Array,
    seropos_75plus: Array,
) -> tuple[Series, Series]:
    """Return the three likelihood terms, and the outputs that they compare with data.

    Parameters
    ----------
    onsets
        The instantaneous rate of symptom onset on each of `DAYS`.
    fatal_onsets
        The same, weighted by the fatality ratio of each age and strain, before ``ifr_adjuster``.
    seropos_75plus
        The share of the oldest band that has left S.
    """
    detected = jnp.interp(
        DAYS, problem.testing_t.astype(float), 1 - (1 - p["start_cdr"]) ** problem.testing_ratio
    )
    notifications = _weekly_mean(
        detected * _delay(_daily(onsets), NOTIFICATION_DELAY_SHAPE, p["notifs_mean"])
    )
    deaths = _weekly_mean(
        p["ifr_adjuster"] * _delay(_daily(fatal_onsets), DEATH_DELAY_SHAPE, p["deaths_mean"])
    )
    log_densities = {
        "cases": _negative_binomial(
            problem.cases, _on(problem.cases_t, notifications), p["notifications_ma_dispersion"]
        ),
        "deaths": _negative_binomial(
            problem.deaths, _on(problem.deaths_t, deaths), p["deaths_ma_dispersion"]
        ),
        "seroprevalence": beta.logpdf(
            _on(problem.sero_t, seropos_75plus), problem.sero_a, problem.sero_b
        ),
    }
    outputs = {
        "notifications_ma": notifications,
        "deaths_ma": deaths,
        "seropos_75plus": seropos_75plus,
    }
    # The published likelihood is tempered: a whole series weighs as much as one observation.
    return {name: values.mean() for name, values in log_densities.items()}, outputs


def _on(days: np.ndarray, series: Array) -> Array:
    return series[days.astype(int) - FIRST_DAY]


def _daily(rate: Array) -> Array:
    return jnp.concatenate([rate[:1], (rate[:-1] + rate[1:]) / 2])


def _delay(series: Array, shape: float, mean: Array) -> Array:
    # The one-sided difference at lag 0 counts the first day one and a half times, as published.
    kernel = jnp.gradient(gammainc(shape, (DAYS - FIRST_DAY) * shape / mean))
    return jnp.convolve(series, kernel)[: len(DAYS)]


def _weekly_mean(series: Array) -> Array:
    total = sum(series[lag : len(series) - 6 + lag] for lag in range(7))
    return jnp.concatenate([jnp.full(6, jnp.nan), total / 7])


def _negative_binomial(y: np.ndarray, mean: Array, n: Array) -> Array:
    """The log density, continued to the fractional counts of a smoothed series."""
    p = jnp.maximum(mean / (mean + n), 1e-16)
    return gammaln(y + n) - gammaln(n) - gammaln(y + 1) + n * jnp.log1p(-p) + y * jnp.log(p)
