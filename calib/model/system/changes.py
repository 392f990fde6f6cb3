"""Systems made from others: longer, less informed, or open to changes from given days."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.function import Function
from calib.compiler.graphs import substitute
from calib.errors import ModelError
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.filters import Delayed, PhasedDelay
from calib.model.symbols.inputs import Knots, Phased, Walk
from calib.model.symbols.scope import Daily, Expansion, Input, Scope
from calib.model.system.system import System
from calib.support.stamps import written


def _symbol(rows: int, shape: Sequence[int]) -> Variable:
    return pt.tensor(dtype="float64", shape=(rows, *shape))


def known_before(system: System, scope: Scope, time: float, fixed: set[Variable]) -> System:
    """Without anything that is dated at this time or later.

    A date that is fitted is left to its prior. ``fixed`` are the parameters that are not.
    """
    earlier = {}
    for tensor, as_known in scope.dated.items():
        if (is_fitted := _moved_by_the_fit(scope, tensor, fixed)).any():
            earlier[tensor] = pt.switch(is_fitted, tensor.owner.inputs[0], as_known(time))
        else:
            earlier[tensor] = as_known(time)
    system = system.mapped(lambda expressions: substitute(expressions, earlier))
    defined = dict(system.defined)
    for symbol, meaning in system.defined.items():
        if isinstance(meaning, Knots):
            kept = np.flatnonzero(scope.known_on.get(symbol, meaning.times) < time)
            if not kept.size:
                first = scope.calendar.date_at(meaning.times.min())
                last = written(scope.calendar.last_before(time))
                raise ModelError(
                    f"A series begins on {first}, so nothing is known of it at the cut-off {last}. "
                    "Give it a value on an earlier date, or choose a later cut-off."
                )
            defined[symbol] = Knots(meaning.times[kept], meaning.values[kept], meaning.part)
    return replace(system, defined=defined)


def _moved_by_the_fit(scope: Scope, dates: Variable, fixed: set[Variable]) -> np.ndarray:
    """By stratum, since some may have known dates and others fitted ones."""
    (dates,) = Expansion(scope)([dates])
    symbols = [symbol for symbol, _ in scope.roots([dates])]
    if set(symbols) <= fixed or not dates.ndim:
        return np.full(dates.type.shape, not set(symbols) <= fixed)
    function = Function(symbols, [dates])
    one, other = (function(*(0.6 if s in fixed else x for s in symbols))[0] for x in (0.37, 53.1))
    return one != other


def lengthened(system: System, days: int) -> tuple[System, dict[str, tuple[Variable, str]]]:
    """With enough steps in each random walk. By their parameter's name, the symbol for all of the
    steps, and the name of their SD."""
    names = {symbol: name for name, symbol in system.parameters.items()}
    defined = dict(system.defined)
    walks: dict[str, tuple[Variable, str]] = {}
    for symbol, walk in system.defined.items():
        if isinstance(walk, Walk):
            count, *rest = walk.steps.type.shape
            count = max(count, Walk.beginnings(walk.first, walk.every, days).size)
            steps, _ = walks.setdefault(names[walk.steps], (_symbol(count, rest), walk.sd))
            defined[symbol] = replace(walk, steps=steps)
    return replace(system, defined=defined), walks


def with_changing(
    system: System, calendar: Calendar, times: Mapping[Variable, np.ndarray]
) -> tuple[System, dict[Variable, Variable]]:
    """Each of these parameters or handles with a new value from each of its ``times``, the first of
    which is the start. For each, the symbol for those values. The initial state takes the first."""
    phases = {old: _symbol(days.size, old.type.shape) for old, days in times.items()}
    at_start = {old: values[0] for old, values in phases.items()}
    held = dict(zip(system.held, substitute(system.held, at_start), strict=True))

    def on_day(day: float, expression: Variable) -> Variable:
        values = {
            old: phases[old][int(np.searchsorted(days, day, side="right")) - 1]
            for old, days in times.items()
        }
        return substitute([expression], values | held)[0]

    defined = dict(system.defined)
    for symbol, meaning in system.defined.items():
        fixed_parts = [meaning.share] if isinstance(meaning, Delayed) else []
        fixed_parts += meaning.expressions() if isinstance(meaning, Input) else []
        if own := [times[root] for root in graph_inputs(fixed_parts) if root in times]:
            days = np.unique(np.concatenate(own))
            parts = tuple(meaning.mapped(partial(on_day, day)) for day in days)
            defined[symbol] = (
                PhasedDelay(meaning.source, calendar.period_at(days), parts)  # type: ignore[arg-type]
                if isinstance(meaning, Daily)
                else Phased(days, parts)  # type: ignore[arg-type]
            )
    today = {old: old.type() for old in times}
    defined |= {today[old]: Knots(days, phases[old], "held") for old, days in times.items()}
    return replace(system, defined=defined).substituted(today | held, at_start), phases
