"""A likelihood of the user's own."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Unpack

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.likelihoods.target import Options, Target, positive_mean

_ROUNDING = -1e-6


class Custom(Target):
    """Any density that can be written in PyTensor.

    Parameters
    ----------
    logp
        ``logp(observed, model, **arguments)`` takes vectors with one entry an observation, and
        returns the log density of each. ``pymc.logp(distribution, observed)`` is one way.
    draw
        ``draw(rng, model, **arguments)`` takes NumPy arrays, and returns simulated observations.
        Without it the target has no predictions.
    arguments
        Further values for both, by name, given as for any other family.
    discrete
        True if ``logp`` gives probabilities of counts, and False if it is a density. A comparison
        ranks candidates only within one of those kinds.
    """

    def __init__(
        self,
        output: Any,
        data: Any,
        logp: Callable[..., Variable],
        draw: Callable[..., Any] | None = None,
        arguments: Mapping[str, Any] | None = None,
        *,
        discrete: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._logp, self._draw, self.discrete = logp, draw, discrete
        super().__init__(output, data, arguments or {}, **options)

    def editable(self) -> Any:
        return super().editable(), self._logp, self._draw

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        # The density may be one for signed values, so only what it refuses is taken for rounding.
        first = pt.as_tensor(self._logp(observed, model, **arguments))
        is_rounding = (pt.isnan(first) | pt.isinf(first)) & (model < 0) & (model > _ROUNDING)
        return self._logp(
            observed, pt.switch(is_rounding, positive_mean(model), model), **arguments
        )

    def without_rounding(self) -> "Custom":
        other = copy(self)
        vars(other)["logp"] = self._logp
        return other

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        return self._draw(rng, model, **arguments) if self._draw else np.full(model.shape, np.nan)
