"""A new variant that takes over, in a model with no dimension for strains."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from calib.errors import ModelError
from calib.model.language.quantity import Quantity, tensor_of
from calib.model.language.time_functions import moment
from calib.model.model import Model, structure_of

# The solver looks at the rates twice or more in its longest step, and could miss anything narrower.
_NARROWEST_SD = 0.25


def _standard_score(m: Model, at: Any, sd: Any) -> Quantity:
    calendar = structure_of(m).scope.calendar
    narrowest = _NARROWEST_SD * min(calendar.longest_step, 7 * calendar.moment)
    if isinstance(sd, Real) and not float(sd) >= narrowest:
        raise ModelError(
            f"An SD of {sd} {calendar.unit} is too short: the solver could step over the pulse. "
            f"Give {narrowest:g} or more, or use model.pulse() or model.step(), whose times it "
            "stops at exactly."
        )
    moves = isinstance(at, Quantity | pt.TensorVariable) and structure_of(m).scope.varies(
        tensor_of(m.array(at))
    )
    return (
        m.time - (at if moves else moment(structure_of(m).scope, at, "The centre of a pulse"))
    ) / sd


def normal_pulse(m: Model, at: Any, sd: Any) -> Quantity:
    """A bell curve in time with an area of 1, of which a part may fall outside the run.

    ``at`` is its centre: a date, or a time. Both it and ``sd``, in the model's unit, may be
    fitted; keep ``sd`` above a quarter of a day or, if the model is not daily, two days.
    """
    return np.exp(-0.5 * _standard_score(m, at, sd) ** 2) / (sd * math.sqrt(2 * math.pi))


class VariantEscape:
    """A variant that causes half of all infections ``at`` a date, taking over within a few ``sd``.

    It can escape immunity in two ways. A lasting change, as in protection from a vaccine, is a
    `blend`. Escape from earlier infections alone is a burst of `waning`, which spares those who
    are infected afterwards. The arguments are those of `normal_pulse`.

    Attributes
    ----------
    share
        The variant's share of infections: a normal distribution function of time.
    """

    def __init__(self, m: Model, at: Any, sd: Any) -> None:
        self.share = m.array(0.5 * pt.erfc(-_standard_score(m, at, sd) / math.sqrt(2)))
        self._pulse = normal_pulse(m, at, sd)

    def blend(self, before: Any, after: Any) -> Quantity:
        """The mean of a value for the old variant and one for the new, weighted by their shares."""
        return (1 - self.share) * before + self.share * after

    def waning(self, steps: Any) -> Quantity:
        """A rate to add to that of waning, so that people go ``steps`` further down, on average."""
        return self._pulse * steps
