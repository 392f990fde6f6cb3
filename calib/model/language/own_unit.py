"""Refuses what would mix units of time: a keyword for days in a model that runs in years, or a
parameter that is labelled with another unit and not converted."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from calib.errors import CalibWarning, ModelError
from calib.model.symbols.scope import Parameter, Scope
from calib.model.symbols.units import DAYS_IN, time_unit_in

F = TypeVar("F", bound=Callable[..., Any])


def by_position(keyword: str) -> Callable[[F], F]:
    """For a method with an argument that is named for days. By position, it is in any unit."""

    def decorate(method: F) -> Any:
        assert keyword in inspect.signature(method).parameters

        @wraps(method)
        def checked(self: Any, *arguments: Any, **keywords: Any) -> Any:
            if keyword in keywords:
                remedy = f"Give the value in the model's unit, without '{keyword}='."
                self._scope.calendar.require_days(f"{method.__name__}({keyword}=)", remedy)
            return method(self, *arguments, **keywords)

        return checked

    return decorate


def pace_of(
    scope: Scope, mean_days: Any, rate: Any, per_day: Any, mean_time: Any, per_time: Any
) -> dict[str, Any]:
    """A flow's keywords under the names for days, by which calib knows them in any unit."""
    pace = {"mean_days": mean_days, "rate": rate, "per_day": per_day}
    for old, new, value in (
        ("mean_days", "mean_time", mean_time),
        ("per_day", "per_time", per_time),
    ):
        if pace[old] is None:
            pace[old] = value
        elif value is not None:
            raise ModelError(f"{old} and {new} say the same. Give one of them.")
        else:
            scope.calendar.require_days(old, f"Use {new}=, in the model's unit.")
    return pace


def require_converted(scope: Scope, tensor: Variable, what: str) -> None:
    """With two such parameters the units may cancel, so only a lone one is judged."""
    own = scope.calendar.unit
    foreign = [
        (meaning, unit)
        for _, meaning in scope.roots([tensor])
        if isinstance(meaning, Parameter) and (unit := time_unit_in(meaning.unit)) not in ("", own)
    ]
    if len(foreign) != 1 or own not in DAYS_IN:
        return
    ((parameter, unit),) = foreign
    ratios = np.abs(np.log([DAYS_IN[unit] / days for key, days in DAYS_IN.items() if key != unit]))
    for root in graph_inputs([tensor]):
        if isinstance(root, Constant) and np.asarray(root.data).dtype.kind in "if":
            sizes = np.abs(np.log(np.abs(np.unique(root.data)) + 1e-300))
            if (np.abs(sizes[:, None] - ratios) < 0.03).any():
                return
    text = (
        f"{what} uses {parameter.name!r}, whose unit is {parameter.unit!r}, but the model runs in "
        f"{own}. Convert it with model.duration(), or correct its unit."
    )
    if not scope.calendar.is_daily:
        raise ModelError(text)
    warnings.warn(text, CalibWarning, stacklevel=4)
