"""Checks that what is asked of an allocation can be answered."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from calib.allocation.objective import AllocationModel
from calib.allocation.strategies import NAMED
from calib.errors import ModelError, listing, require_count, unknown


def check_question(
    strategy: str, uptake: Any, threshold: bool, solve_for: Any, draws: Any, probability: Any
) -> None:
    if strategy not in NAMED:
        if not str(strategy).startswith("min_"):
            raise ModelError(
                f"{unknown('strategy', strategy, NAMED)} To minimise an outcome, put min_ before "
                "it, as in min_total_deaths."
            )
        if threshold or solve_for:
            raise ModelError(
                f"{strategy} does not aim at herd immunity, so it has no threshold. Give it an "
                "uptake alone, or choose min_reff or high_risk."
            )
    if threshold and (uptake is not None or solve_for):
        raise ModelError(
            "The threshold is the uptake that calib solves for, so no uptake can be given too. "
            "Leave out either the threshold, or the uptake and any parameter to solve for."
        )
    if uptake is None and not threshold and strategy != "all":
        raise ModelError(
            f"{strategy} needs an uptake. Give one in percent, or ask for a threshold."
        )
    if uptake is not None and not isinstance(uptake, Real):
        raise ModelError(f"The uptake is {uptake!r}. Give a percentage as a number, such as 80.")
    require_count("draws", draws or 0, 2)
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise ModelError(f"The probability is {probability!r}. Give one between 0 and 1.")


def found_parameters(
    reading: AllocationModel, solve_for: Any, given: Sequence[str]
) -> dict[str, Any]:
    """Stand-in values for the parameters that are to be found, which the user may not set."""
    found = reading.setting(np.zeros(len(reading.labels)))
    if solve_for is not None:
        match solve_for:
            case (str(name), Real() as low, Real() as high) if (
                0 < float(high) - float(low) < np.inf
            ):
                others = [p.name for p in reading.problem.used if p.name not in found]
            case _:
                raise ModelError(
                    f"Cannot solve for {solve_for!r}. Give a parameter's name, a low value and a "
                    "higher one."
                )
        if name not in others:
            raise ModelError(f"Cannot solve for it. {unknown('parameter', name, others)}")
        found[name] = low
    if clash := [name for name in given if name.partition("[")[0] in found]:
        raise ModelError(
            f"The allocation finds {listing(clash)}, so leave it unset. To restrict a group's "
            "coverage, give bounds; to run the model at a coverage of your own, simulate it."
        )
    return found
