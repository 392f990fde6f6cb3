"""Knowledge that an output stayed within limits."""

from copy import copy
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import ModelError
from calib.likelihoods.target import Options, Target
from calib.model.model import Model, structure_of
from calib.posterior.terms import Term
from calib.support.stored_names import stored_as

_BROKEN = -1e11  # As good as impossible, yet still a number in a JSON file or a difference.


@stored_as("likelihood", "Bound")
class Bound(Target):
    """Rules out runs in which an output is above ``upper`` or below ``lower``.

    ``on`` is a date or a list of dates; by default the bound holds throughout. Each date where it
    is broken adds -1e11. A fit keeps only draws that respect it, so the posterior is exact.
    """

    is_survey = _is_by_row = True

    def __init__(
        self,
        output: Any,
        *,
        lower: float = -np.inf,
        upper: float = np.inf,
        on: Any = None,
        **options: Unpack[Options],
    ) -> None:
        if not (lower < upper and (np.isfinite(lower) or np.isfinite(upper))):
            raise ModelError("A Bound needs lower, upper or both, with lower below upper.")
        self.lower, self.upper, self._on, self._options = lower, upper, on, options
        self._place(output, ["2000-01-01"] if on is None else on if np.ndim(on) else [on])

    def _place(self, output: Any, dates: Any, strata: dict[str, Any] | None = None) -> None:
        levels = {"date": dates, **(strata or {})}
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        edited: dict[str, Any] = {
            key: vars(self)[key] for key in ("name", "weight", "reduction") if key in vars(self)
        }
        options: dict[str, Any] = {**self._options, **edited}
        super().__init__(output, pd.Series(1.0, index), {}, **options)
        self._unchangeable += ("on",)

    def bind(self, model: Model) -> Term:
        """The bound holds in every stratum of the output."""
        is_known = not isinstance(self.output, str) or self.output in structure_of(model).outputs
        dims = self._quantity(model, self.output, "output").dims if is_known else ()
        placed = copy(self)
        placed._place(
            self.output,
            model.dates.rename("date") if self._on is None else self._dates,
            {dim: structure_of(model).scope.dimensions.labels[dim] for dim in dims},
        )
        return Target.bind(placed, model)

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        return pt.switch((model >= self.lower) & (model <= self.upper), 0.0, _BROKEN)

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        """Whether the bound holds, which is what was observed."""
        return ((model >= self.lower) & (model <= self.upper)).astype(float)

    def excess(self, model: Variable) -> Variable:
        """Relative to the limit, and logarithmic far from it, since epidemics grow that way."""
        gaps = [
            sign * (model - limit) / (abs(limit) or 1)
            for sign, limit in ((-1, self.lower), (1, self.upper))
            if np.isfinite(limit)
        ]
        return pt.arcsinh(pt.concatenate(gaps))
