"""Proportions that come without their counts."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import ModelError, unknown
from calib.likelihoods.target import POSITIVE, Options, Range, Target, proportion
from calib.support.stored_names import stored_as


@stored_as("likelihood", "Beta")
class Beta(Target):
    """A proportion, with variance mean * (1 - mean) / (concentration + 1).

    With ``centre="model"`` the observation has a beta distribution around the output. With
    ``centre="data"`` the roles are swapped: the data are published estimates with their
    uncertainty, and the term is their density at the output. Predictions always use the first.
    """

    is_survey, discrete = True, False
    data_range = Range(0, 1, open=True)
    ranges: ClassVar[Mapping[str, Range]] = {"concentration": POSITIVE}

    def __init__(
        self,
        output: Any,
        data: Any,
        concentration: Any,
        *,
        centre: str = "model",
        **options: Unpack[Options],
    ) -> None:
        self.centre = centre
        super().__init__(output, data, {"concentration": concentration}, **options)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.centre not in ("model", "data"):
            raise ModelError(unknown("centre", self.centre, ["model", "data"]))

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        mean, value = proportion(model), observed
        if self.centre == "data":
            mean, value = value, mean
        total = arguments["concentration"]
        a, b = mean * total, (1 - mean) * total
        constant = pt.gammaln(total) - pt.gammaln(a) - pt.gammaln(b)
        return constant + (a - 1) * pt.log(value) + (b - 1) * pt.log1p(-value)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        mean, total = np.clip(model, 1e-14, 1 - 1e-14), arguments["concentration"]
        return rng.beta(mean * total, (1 - mean) * total)
