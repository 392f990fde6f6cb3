"""Counts of events."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.likelihoods.target import NON_NEGATIVE, POSITIVE, Options, Range, Target, positive_mean


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """NumPy refuses means near the largest integer, which a wide prior can reach."""
    return np.where(mean < 1e15, rng.poisson(np.clip(np.nan_to_num(mean), 0, 1e15)), mean)


class Poisson(Target):
    """Counts whose variance is their mean. Surveillance data nearly always vary more."""

    counts_events = True
    data_range = NON_NEGATIVE

    def __init__(self, output: Any, data: Any, **options: Unpack[Options]) -> None:
        super().__init__(output, data, {}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        mean = positive_mean(model)
        return observed * pt.log(mean) - mean - pt.gammaln(observed + 1)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return _poisson(rng, model)


class NegativeBinomial(Target):
    """Counts with variance mean + mean² / dispersion. They need not be whole, as when smoothed."""

    counts_events = True
    data_range = NON_NEGATIVE
    ranges: ClassVar[Mapping[str, Range]] = {"dispersion": POSITIVE}

    def __init__(self, output: Any, data: Any, dispersion: Any, **options: Unpack[Options]) -> None:
        super().__init__(output, data, {"dispersion": dispersion}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        mean = positive_mean(model)
        # Beyond this it is a Poisson, and the difference of the log-gammas would be all rounding.
        n = pt.minimum(arguments["dispersion"], 1e10)
        ways = pt.gammaln(observed + n) - pt.gammaln(n) - pt.gammaln(observed + 1)
        return ways - n * pt.log1p(mean / n) + observed * pt.log(mean / (mean + n))

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        n = arguments["dispersion"]
        return _poisson(rng, rng.gamma(n, np.maximum(model, 0) / n))
