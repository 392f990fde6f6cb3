"""Counts of events."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.likelihoods.target import (
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    Options,
    Range,
    Target,
    positive_mean,
    proportion,
)
from calib.support.stored_names import stored_as

_OUTLIER_SD = 0.5  # Relative to the mean.


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """NumPy refuses means near the largest integer, which a wide prior can reach."""
    return np.where(mean < 1e15, rng.poisson(np.clip(np.nan_to_num(mean), 0, 1e15)), mean)


@stored_as("likelihood", "Poisson")
class Poisson(Target):
    """Counts whose variance is their mean. Surveillance data nearly always vary more."""

    counts_events = discrete = True
    data_range = NON_NEGATIVE

    def __init__(self, output: Any, data: Any, **options: Unpack[Options]) -> None:
        super().__init__(output, data, {}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        mean = positive_mean(model)
        return observed * pt.log(mean) - mean - pt.gammaln(observed + 1)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return _poisson(rng, model)


def _negative_binomial(observed: Variable, mean: Variable, dispersion: Variable) -> Variable:
    # Beyond this it is a Poisson, and the difference of the log-gammas would be all rounding.
    n = pt.minimum(dispersion, 1e10)
    ways = pt.gammaln(observed + n) - pt.gammaln(n) - pt.gammaln(observed + 1)
    return ways - n * pt.log1p(mean / n) + observed * pt.log(mean / (mean + n))


def _wild(dispersion: Any) -> Any:
    return 1 / (1 / dispersion + _OUTLIER_SD**2)


@stored_as("likelihood", "NegativeBinomial")
class NegativeBinomial(Target):
    """Counts with variance mean + mean² / dispersion. They need not be whole, as when smoothed.

    ``outliers`` is the share of observations, such as holidays and backlogs, that are off by a
    further 50% or so. Allowing for a few keeps them from bending the fit and widening its band.
    """

    counts_events = discrete = True
    data_range = NON_NEGATIVE
    ranges: ClassVar[Mapping[str, Range]] = {"dispersion": POSITIVE, "outliers": SHARE}

    def __init__(
        self,
        output: Any,
        data: Any,
        dispersion: Any,
        *,
        outliers: Any = None,
        **options: Unpack[Options],
    ) -> None:
        mixed = {} if outliers is None else {"outliers": outliers}
        super().__init__(output, data, {"dispersion": dispersion, **mixed}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        mean, n = positive_mean(model), arguments["dispersion"]
        usual = _negative_binomial(observed, mean, n)
        if "outliers" not in arguments:
            return usual
        share = proportion(arguments["outliers"])
        usual, wild = (
            usual + pt.log1p(-share),
            _negative_binomial(observed, mean, _wild(n)) + pt.log(share),
        )
        return wild + pt.softplus(usual - wild)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        n = arguments["dispersion"]
        if "outliers" in arguments:
            n = np.where(rng.random(np.shape(model)) < arguments["outliers"], _wild(n), n)
        return _poisson(rng, rng.gamma(n, np.maximum(model, 0) / n))
