"""PSIS leave-one-out scores (Vehtari, Gelman and Gabry 2017), and when they cannot be trusted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from calib.errors import DataError
from calib.results.trace import Trace
from calib.support.compat import effective_size, pareto_smooth

NOT_INDEPENDENT = (
    "Leave-one-out cannot score a stochastic model. Its observations are not independent given the "
    "parameters, since each tells of the epidemic that the others see. Compare the one-step-ahead "
    "log-likelihoods, or back-tests."
)
_AUTOCORRELATED = 0.3  # The least lag-one correlation that matters, if it is also significant.


class Scores(NamedTuple):
    """For each observation, its expected log predictive density, its Pareto k, and the log
    weights that leave it out of the draws."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    most_k: float
    log_weights: np.ndarray

    @property
    def unreliable(self) -> int:
        return int((~(self.pareto_k <= self.most_k)).sum())


def scores(trace: Trace, target: str) -> Scores:
    """Leaving an observation out removes its term as weighted; it is then scored in full."""
    if trace.is_filtered:
        raise DataError(NOT_INDEPENDENT)
    by_chain = trace.groups["log_likelihood"][target].values
    terms = by_chain.reshape(-1, by_chain.shape[-1]).T
    ratios = -trace.record["targets"][target]["pointwise_weight"] * terms
    count = terms.shape[1]
    weights, k = np.full(terms.shape, -np.log(count)), np.zeros(len(terms))
    varies = np.ptp(ratios, axis=1) > 1e-9
    if varies.any():
        efficiency = min(effective_size(by_chain.sum(axis=-1)) / count, 1)
        weights[varies], k[varies] = pareto_smooth(ratios[varies], efficiency)
    most_k = min(0.7, 1 - 1 / np.log10(count))
    return Scores(logsumexp(weights + terms, axis=1), k, most_k, weights)


def objections(trace: Trace, target: str) -> list[str]:
    """Why leaving out one observation of this target is no test of prediction, if it is not."""
    about, found = trace.record["targets"][target], []
    if about["pointwise_weight"] != 1:
        found.append("tempered")
    if trace.approximate:
        found.append("fitted approximately")
    if about["smoothed"]:
        found.append("smoothed")
    correlation, pairs = _residual_correlation(trace, target)
    if correlation > max(_AUTOCORRELATED, 2 / np.sqrt(max(pairs, 1))):
        found.append("autocorrelated")
    return found


def _residual_correlation(trace: Trace, target: str) -> tuple[float, int]:
    """The correlation of each residual with the one before it in its stratum."""
    observed = trace.groups["observed_data"][target]
    residuals = observed.values - trace.expected[target].values.mean(axis=0)
    spread = trace.predictions(target).std(axis=0)
    series = pd.Series(residuals / np.where(spread > 0, spread, 1))
    before = series.groupby(trace.strata(target)).shift().dropna()
    after = series[before.index]
    size = np.sqrt((before**2).sum() * (after**2).sum())
    return (float((before * after).sum() / size) if size > 0 else 0.0), len(before)
