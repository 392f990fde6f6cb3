"""An outcome is one number from a run: an output, added over its strata and reduced over time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from calib.errors import ModelError, unknown
from calib.posterior.problem import Problem


class Outcome(NamedTuple):
    output: str
    over_time: str  # "peak", "total", "final", or "running" for the end of a running total

    def of(self, table: Any) -> Any:
        """From an array or a tensor whose first axis is the date."""
        series = table.sum(axis=tuple(range(1, table.ndim)))
        if self.over_time in ("final", "running"):
            return series[-1]
        if self.over_time == "total":
            return series.sum()
        # PyTensor's max would give the whole gradient to each of several equal values.
        highest = (series >= series.max()).astype("float64")
        return (series * highest).sum() / highest.sum()

    def checked(self, table: np.ndarray) -> float:
        """As `of`, but a "total" over strata is not mistaken for one over time."""
        series, name = table.reshape(len(table), -1).sum(axis=1), self.output
        if self.over_time == "running" and series[-1] < series.max() - 1e-6 * abs(series).max():
            raise ModelError(
                f"The output {name!r} falls with time, so it is not the running total that its "
                f"name implies. Rename it, or ask for the outcome total_{name} (its sum over the "
                f"dates), peak_{name} or final_{name}."
            )
        return float(self.of(table))


def usual_outcomes(outputs: Iterable[str]) -> list[str]:
    return [name for name in outputs if name.startswith(("peak_", "total_"))]


def read_outcome(name: str, problem: Problem) -> Outcome:
    """``peak_x``, ``total_x`` or ``final_x``: the output of that name, or else made from ``x``."""
    prefix, _, rest = name.partition("_")
    if prefix in ("peak", "total", "final"):
        if name in problem.outputs:
            return Outcome(name, "running" if prefix == "total" else prefix)
        if rest in problem.outputs:
            return Outcome(rest, prefix)
    if name in problem.outputs:
        raise ModelError(
            f"The output {name!r} has a value on every date, and an outcome is one number. Write "
            f"total_{name} for its sum over the dates, peak_{name} for its greatest value, or "
            f"final_{name} for its last."
        )
    raise ModelError(
        f"An outcome is an output with total_, peak_ or final_ before it. "
        f"{unknown('output', name, problem.outputs)}"
    )
