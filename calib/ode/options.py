"""The solver's settings, and what it says when it fails."""

from dataclasses import dataclass
from typing import NamedTuple

from calib.errors import ModelError
from calib.support.stored_names import stored_as

TIGHTEST, LOOSEST = 1e-13, 1e-2

# By the driver's status code.
FAILURES = {
    1: "a rate or a state stopped being a finite number. Look for a division by zero, the "
    "logarithm or root of a negative number, or a prior that reaches overflow.",
    2: "it ran out of steps. The solution swings very fast there, or a rate that depends on the "
    "state keeps switching. Narrow the prior of the fastest rate, smooth the switch, or raise "
    "max_steps.",
    3: "no step was small enough. The solution grows without bound there, or a rate is far too "
    "fast. Check the rates and narrow their priors.",
    5: "there is no endemic state to start from. The population may grow or shrink without end: "
    "let births replace deaths, or say start_endemic(growing=True). Give the dead, and any tally, "
    "counted=False. Or a rate may be too fast for the search, at over 100,000 a day.",
    6: "a rate is negative or not a number, or adds over a trillion people in a step. Look for a "
    "division by a compartment that chance has emptied, and narrow the priors.",
}


class Control(NamedTuple):
    """What the engine reads at each solve. With a tolerance of zero, steps are fixed.

    ``method`` is a key of `METHODS`. ``seed`` is for a model that holds a stochastic simulator.
    """

    tolerance: float
    longest_step: float
    most_steps: float
    method: int = 5
    seed: int = 0

    def at(self, tolerance: float) -> "Control":
        """This tolerance, with the method that reaches it more cheaply."""
        return self._replace(tolerance=tolerance, method=4 if tolerance > 1e-3 else 5)


@stored_as("part", "solver")
@dataclass(frozen=True)
class Solver:
    """How a model's equations are solved: explicitly, or implicitly wherever they are stiff.

    Parameters
    ----------
    tolerance
        The error allowed in one step, relative to each compartment's size. By default a fit
        picks the loosest that leaves the log-likelihood unchanged, and anything else uses 1e-7.
    steps_per_day
        Take fixed steps instead, with no control of the error. For studying the method.
    max_steps
        A solve that needs more fails. The default is 300 a day, or 3,000 in each other unit of
        time, or less if memory requires.
    """

    tolerance: float | None = None
    steps_per_day: int | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and not TIGHTEST <= self.tolerance <= LOOSEST:
            raise ModelError(
                f"The solver's tolerance is {self.tolerance}. "
                f"Give one between {TIGHTEST} and {LOOSEST}."
            )
        if self.tolerance is not None and self.steps_per_day is not None:
            raise ModelError("Fixed steps have no tolerance. Give tolerance or steps_per_day.")
        for name in ("steps_per_day", "max_steps"):
            count = getattr(self, name)
            if count is not None and (count < 1 or count % 1):
                raise ModelError(f"The solver's {name} is {count}. Give a whole number from 1 up.")

    def control(self, days: int) -> Control:
        """The numbers that the solver reads in a run of this many days, with defaults filled in."""
        per_day = self.steps_per_day or 1
        most_steps = self.max_steps or (300 + per_day) * (days + 30)
        fixed_steps = Control(0.0, 1 / per_day, most_steps)
        return fixed_steps if self.steps_per_day else fixed_steps.at(self.tolerance or 1e-7)
