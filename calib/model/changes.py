"""Systems made from others: longer, less informed, or open to changes from given days."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from calib.engine.equations import substitute
from calib.model.filters import Delayed, PhasedDelay
from calib.model.inputs import Knots, Phased, Walk
from calib.model.scope import Daily, Defined, Input
from calib.model.system import System


def _symbol(rows: int, shape: Sequence[int]) -> Variable:
    return pt.tensor(dtype="float64", shape=(rows, *shape))


def is_data(meaning: Defined) -> bool:
    """Whether this is a dated series of known numbers."""
    return isinstance(meaning, Knots) and all(
        isinstance(root, Constant) for root in graph_inputs([meaning.values])
    )


def known_before(system: System, days: int) -> System:
    """Without what dated series say of day ``days`` and later."""
    defined = dict(system.defined)
    for symbol, meaning in system.defined.items():
        if isinstance(meaning, Knots) and is_data(meaning):
            kept = np.flatnonzero(meaning.times <= max(days - 1, meaning.times.min()))
            defined[symbol] = Knots(meaning.times[kept], meaning.values[kept], meaning.part)
    return replace(system, defined=defined)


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


def with_changing_inputs(
    system: System, names: Sequence[str], days: int
) -> tuple[System, dict[str, tuple[Variable, Variable]]]:
    """Each named input times a factor and plus a shift. By name, the symbols for those by day."""
    symbols, defined = {}, dict(system.defined)
    changed: dict[Variable, Variable] = {}
    at_start: dict[Variable, Variable] = {}
    for name in names:  # `System.inputs` has each after those that it is made of.
        tensor = system.inputs[name]
        symbols[name] = (_symbol(days, tensor.type.shape), _symbol(days, tensor.type.shape))
        factor, shift = tensor.type(), tensor.type()
        for today, rows in zip((factor, shift), symbols[name], strict=True):
            defined[today] = Knots(np.arange(days), rows, "held")
        changed[tensor] = substitute([tensor], changed)[0] * factor + shift
        first_factor, first_shift = (rows[0] for rows in symbols[name])
        at_start[tensor] = substitute([tensor], at_start)[0] * first_factor + first_shift
    return replace(system, defined=defined).substituted(changed, at_start), symbols


def with_changing_parameters(
    system: System, names: Sequence[str], times: np.ndarray
) -> tuple[System, dict[str, Variable]]:
    """Each named parameter with a new value from each of ``times``, the first of which is zero.

    By name, the symbols for those values. The initial state takes the first.
    """
    old = {name: system.parameters[name] for name in names}
    phases = {name: _symbol(times.size, symbol.type.shape) for name, symbol in old.items()}

    def in_phase(i: int, expression: Variable) -> Variable:
        return substitute([expression], {old[name]: phases[name][i] for name in names})[0]

    defined = dict(system.defined)
    for symbol, meaning in system.defined.items():
        fixed_parts = [meaning.share] if isinstance(meaning, Delayed) else []
        fixed_parts += meaning.expressions() if isinstance(meaning, Input) else []
        if not set(old.values()).isdisjoint(graph_inputs(fixed_parts)):
            parts = tuple(meaning.mapped(partial(in_phase, i)) for i in range(times.size))
            defined[symbol] = (
                PhasedDelay(meaning.source, times, parts)  # type: ignore[arg-type]
                if isinstance(meaning, Daily)
                else Phased(times, parts)  # type: ignore[arg-type]
            )
    today = {symbol: symbol.type() for symbol in old.values()}
    defined |= {today[old[name]]: Knots(times, phases[name], "held") for name in names}
    at_start = {old[name]: phases[name][0] for name in names}
    return replace(system, defined=defined).substituted(today, at_start), phases
