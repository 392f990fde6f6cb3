"""What follows infection: testing, hospital, death."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from calib.errors import ModelError
from calib.model.language.quantity import Quantity
from calib.model.model import Model, structure_of


class Stay(NamedTuple):
    """An Erlang wait. ``mean_days`` may be fitted, and may vary by stratum and over time."""

    mean_days: Any
    stages: int = 1


class Pathway:
    """A chain of waits that runs beside the epidemic, and takes nobody out of the population.

    Unlike ``Quantity.delayed``, it knows who is at each point, so it gives hospital occupancy, and
    rates may depend on it. A fit solves only the parts that its targets need.

    Parameters
    ----------
    entering
        People a day, such as onsets times the chance of admission. The pathway has its dimensions.
    stays
        The waits in order, by name. A bare mean is an exponential wait.

    Attributes
    ----------
    people
        For each stay, those who are in it.
    leaving
        For each stay, the people a day who finish it. Take ``.daily`` for counts.
    """

    def __init__(self, m: Model, name: str, entering: Any, stays: Mapping[str, Any]) -> None:
        if not isinstance(stays, Mapping) or not stays:
            raise ModelError(
                f"The pathway {name!r} needs its stays by name, like {{'waiting': 5, 'ward': 8}}."
            )
        if any(isinstance(stay, Stay) for stay in stays.values()):
            remedy = "Write each stay as a plain (mean, stages), in the model's unit."
            structure_of(m).scope.calendar.require_days("A Stay", remedy)
        inflow = m.array(entering)
        waits = {key: Stay(*s) if isinstance(s, tuple) else Stay(s) for key, s in stays.items()}
        places = {
            key: m.compartment(f"{name}: {key}", *inflow.dims, stages=wait.stages, counted=False)
            for key, wait in waits.items()
        }
        first, last = next(iter(waits)), next(reversed(waits))
        m.imports(places[first], inflow)
        self.people: dict[str, Quantity] = dict(places)
        self.leaving = {
            here: m.flow(places[here], places[there], mean_time=waits[here].mean_days)
            for here, there in pairwise(waits)
        }
        self.leaving[last] = m.exit(places[last], mean_time=waits[last].mean_days)
