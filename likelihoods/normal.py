"""Symmetric errors on the output's own scale."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.likelihoods.target import POSITIVE, Options, Range, Target
from calib.support.stored_names import stored_as


def log_normal_density(error: Variable, sd: Variable) -> Variable:
    return -0.5 * (error / sd) ** 2 - pt.log(sd) - 0.5 * np.log(2 * np.pi)


@stored_as("likelihood", "Normal")
class Normal(Target):
    """Normal errors with standard deviation ``sd``."""

    discrete = False
    ranges: ClassVar[Mapping[str, Range]] = {"sd": POSITIVE}

    def __init__(self, output: Any, data: Any, sd: Any, **options: Unpack[Options]) -> None:
        super().__init__(output, data, {"sd": sd}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        return log_normal_density(observed - model, arguments["sd"])

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return rng.normal(model, arguments["sd"])


@stored_as("likelihood", "StudentT")
class StudentT(Target):
    """Errors with heavy tails, for data with outliers. ``df`` is the degrees of freedom."""

    discrete = False
    ranges: ClassVar[Mapping[str, Range]] = {"scale": POSITIVE, "df": POSITIVE}

    def __init__(
        self, output: Any, data: Any, scale: Any, df: Any = 4, **options: Unpack[Options]
    ) -> None:
        super().__init__(output, data, {"scale": scale, "df": df}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        scale, df = arguments["scale"], arguments["df"]
        constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - 0.5 * pt.log(df * np.pi)
        return (
            constant
            - pt.log(scale)
            - (df + 1) / 2 * pt.log1p(((observed - model) / scale) ** 2 / df)
        )

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return model + arguments["scale"] * rng.standard_t(arguments["df"])
