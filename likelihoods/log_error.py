"""Errors in proportion to the value."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.likelihoods.normal import log_normal_density
from calib.likelihoods.target import NON_NEGATIVE, POSITIVE, Options, Range, Target, positive_mean
from calib.support.stored_names import stored_as


@stored_as("likelihood", "LogError")
class LogError(Target):
    """``log(observed + offset)`` is normal around ``log(model + offset)``, with SD ``scale``.

    The offset keeps small and zero values from dominating. The density is that of the observation
    itself, so it can be compared with other densities, though not with probabilities of counts.
    """

    discrete = False
    ranges: ClassVar[Mapping[str, Range]] = {"scale": POSITIVE, "offset": NON_NEGATIVE}

    def __init__(
        self, output: Any, data: Any, scale: Any = 1, *, offset: Any = 0, **options: Unpack[Options]
    ) -> None:
        super().__init__(output, data, {"scale": scale, "offset": offset}, **options)

    def _check_values(self) -> None:
        super()._check_values()
        no_logarithm = self._observed + self._known.get("offset", np.inf) <= 0
        self._refuse(
            no_logarithm, self._observed, "the value", "above minus the offset (see offset=)"
        )

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        logged = pt.log(observed + arguments["offset"])
        error = logged - pt.log(positive_mean(model) + arguments["offset"])
        return log_normal_density(error, arguments["scale"]) - logged

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        offset = arguments["offset"]
        return (model + offset) * rng.lognormal(0, arguments["scale"]) - offset

    def error(self, observed: np.ndarray, model: np.ndarray, **arguments: np.ndarray) -> float:
        """The mean squared difference of the logarithms."""
        offset = arguments["offset"]
        return float(
            np.mean(np.log((np.maximum(model, 1e-14) + offset) / (observed + offset)) ** 2)
        )
