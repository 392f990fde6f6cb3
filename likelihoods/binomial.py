"""So many out of so many: polls, serosurveys and reported shares."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import ModelError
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


def _log_choose(size: Variable, count: Variable) -> Variable:
    """For any real size, since rounding a modelled one would destroy its gradient."""
    ways = (
        pt.gammaln(size + 1) - pt.gammaln(count + 1) - pt.gammaln(pt.maximum(size - count, 0) + 1)
    )
    return pt.switch(size < count, -np.inf, ways)


def _log_binomial(count: Variable, size: Variable, chance: Variable) -> Variable:
    return _log_choose(size, count) + count * pt.log(chance) + (size - count) * pt.log1p(-chance)


def _binomial(rng: np.random.Generator, size: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """A size that is not whole is rounded up or down at random, which keeps the mean."""
    whole = np.floor(np.clip(np.nan_to_num(size), 0, 1e18) + rng.random(np.shape(size)))
    drawn = rng.binomial(whole.astype(np.int64), np.clip(np.nan_to_num(chance), 0, 1))
    return np.where(np.isnan(size * chance), np.nan, drawn)


def _tested(positive: Any, tested: Any) -> Any:
    tested = getattr(positive, "totals", None) if tested is None else tested
    if tested is None:
        raise ModelError("Say how many were tested: give tested=, or read the data with total=.")
    return tested


def _positivity(model: Any, arguments: Mapping[str, Any]) -> Any:
    found = arguments["ascertainment"] * model
    return arguments["sensitivity"] * found + (1 - arguments["specificity"]) * (1 - found)


@stored_as("likelihood", "Binomial")
class Binomial(Target):
    """``positive`` out of ``tested``, where the output is the true proportion.

    A person is positive with probability ``sensitivity * a + (1 - specificity) * (1 - a)``, where
    ``a`` is ``ascertainment`` times the output. ``tested`` need not be whole, so it can be an
    effective sample size. It may be left out if ``positive`` was read with its totals.
    """

    is_survey = discrete = True
    counted_arguments = ("tested",)
    data_range = NON_NEGATIVE
    ranges: ClassVar[Mapping[str, Range]] = {
        "tested": NON_NEGATIVE,
        "concentration": POSITIVE,
        **dict.fromkeys(("ascertainment", "sensitivity", "specificity"), SHARE),
    }

    def __init__(
        self,
        output: Any,
        positive: Any,
        tested: Any = None,
        *,
        ascertainment: Any = 1,
        sensitivity: Any = 1,
        specificity: Any = 1,
        **options: Unpack[Options],
    ) -> None:
        test = {
            "ascertainment": ascertainment,
            "sensitivity": sensitivity,
            "specificity": specificity,
        }
        super().__init__(output, positive, {"tested": _tested(positive, tested), **test}, **options)

    def _check_values(self) -> None:
        super()._check_values()
        too_many = self._observed > self._known.get("tested", np.inf)
        self._refuse(
            too_many, self._observed, "the number positive", "no more than the number tested"
        )

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        chance = proportion(_positivity(proportion(model), arguments))
        return _log_binomial(observed, arguments["tested"], chance)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return _binomial(rng, arguments["tested"], _positivity(model, arguments))

    def expected(self, model: np.ndarray, **arguments: np.ndarray) -> np.ndarray:
        return arguments["tested"] * _positivity(model, arguments)


@stored_as("likelihood", "BetaBinomial")
class BetaBinomial(Binomial):
    """A `Binomial` in which each sample's own proportion scatters around the model's.

    However many are tested, a sample tells no more than ``concentration + 1`` people drawn at
    random would. That suits clustered and self-selected samples, but it does not correct a bias
    that they all share.
    """

    def __init__(
        self,
        output: Any,
        positive: Any,
        tested: Any = None,
        concentration: Any = None,
        *,
        ascertainment: Any = 1,
        sensitivity: Any = 1,
        specificity: Any = 1,
        **options: Unpack[Options],
    ) -> None:
        test = {
            "ascertainment": ascertainment,
            "sensitivity": sensitivity,
            "specificity": specificity,
        }
        if concentration is None:
            raise ModelError(
                "A BetaBinomial needs a concentration: a number or a parameter's name."
            )
        arguments = {"tested": _tested(positive, tested), "concentration": concentration, **test}
        Target.__init__(self, output, positive, arguments, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        chance = proportion(_positivity(proportion(model), arguments))
        size, total = arguments["tested"], pt.minimum(arguments["concentration"], 1e10)
        a, b = chance * total, (1 - chance) * total
        after = (
            pt.gammaln(observed + a) + pt.gammaln(size - observed + b) - pt.gammaln(size + total)
        )
        before = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(total)
        return _log_choose(size, observed) + after - before

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        chance = np.clip(_positivity(model, arguments), 1e-14, 1 - 1e-14)
        total = arguments["concentration"]
        return _binomial(rng, arguments["tested"], rng.beta(chance * total, (1 - chance) * total))


@stored_as("likelihood", "Thinned")
class Thinned(Target):
    """A binomial whose size is the output: each modelled event is reported with ``probability``."""

    counts_events = discrete = True
    per_event_arguments = ("probability",)
    data_range = NON_NEGATIVE
    ranges: ClassVar[Mapping[str, Range]] = {"probability": SHARE}

    def __init__(
        self, output: Any, data: Any, probability: Any, **options: Unpack[Options]
    ) -> None:
        super().__init__(output, data, {"probability": probability}, **options)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        return _log_binomial(observed, positive_mean(model), proportion(arguments["probability"]))

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return _binomial(rng, model, arguments["probability"])

    def expected(self, model: np.ndarray, **arguments: np.ndarray) -> np.ndarray:
        return model * arguments["probability"]
