"""Finds the compartments that drive a rate, and writes the rate as linear in them.

In ``beta * I / N * exp(-k * I)``, ``I`` drives the rate through its first factor. The denominator
and the last factor are held as they are, just as the ``rate`` and ``population`` of
`Model.infection` are.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from calib.compiler.graphs import substitute
from calib.compiler.translate import shape_of
from calib.model.language.compartment import Store
from calib.model.language.quantity import tensor_of
from calib.model.symbols.operations import KEEPS_VALUES, STACKS, constant, operation, stacked

# Functions that are zero at zero, and have a slope of one there.
_THROUGH_ZERO = {"abs", "arctan", "expm1", "log1p", "sin", "tanh"}
_POWERS = {"sqr": 2.0, "sqrt": 0.5}


def with_a_trace(tensors: Sequence[Variable], states: Iterable[Variable]) -> list[Variable]:
    """As they are with the least number of people in each state, in place of none."""
    return substitute(tensors, {state: state + 1e-60 for state in states})


class Form(NamedTuple):
    """``vanishes`` if it is zero without its ``drivers``; ``opaque`` if a part of it depends on
    the compartments in a way that has no such reading."""

    drivers: frozenset[Store] = frozenset()
    vanishes: bool = False
    opaque: bool = False
    active: tuple[Variable, ...] = ()  # The operands through which the drivers act.


class Drivers:
    """Among these compartments; any others count as known numbers."""

    def __init__(self, among: Iterable[Store]) -> None:
        self.forms = {
            tensor_of(stage): Form(frozenset([store]), vanishes=True)
            for store in among
            for stage in store.stages
        }
        self._states = list(self.forms)

    def form(self, variable: Variable) -> Form:
        if variable not in self.forms:
            for node in toposort([variable], blockers=self.forms):
                self.forms.update(dict.fromkeys(node.outputs, self._form(node)))
        if variable not in self.forms:
            known = constant(variable)
            self.forms[variable] = Form(vanishes=known is not None and not known.any())
        return self.forms[variable]

    def _through(self, operands: Iterable[Variable], vanishes: Any = all) -> Form:
        forms = {operand: self.form(operand) for operand in operands}
        return Form(
            frozenset().union(*(form.drivers for form in forms.values())),
            vanishes(form.vanishes for form in forms.values()),
            any(form.opaque for form in forms.values()),
            tuple(operand for operand, form in forms.items() if form.drivers),
        )

    def _form(self, node: Apply) -> Form:
        name, operands = operation(node), node.inputs
        forms = [self.form(operand) for operand in operands]
        if name in ("Shape", "Shape_i"):
            return Form()
        if name in KEEPS_VALUES or name in ("neg", "truediv", "pow", *_POWERS, *_THROUGH_ZERO):
            found = self._through(operands[:1])
            return found if found.drivers or name != "pow" else _unread(forms)
        if name in ("add", "maximum", *STACKS):
            return self._through(stacked(node) if name in STACKS else operands)
        if name in ("minimum", "clip"):
            return (
                self._through(operands, any) if name == "minimum" else self._through(operands[:2])
            )
        if name in ("switch", "second"):
            found = self._through(operands[1:])
            return found if found.drivers or name == "second" else _unread(forms)
        if name in ("mul", "Dot"):
            driven = [x for x, form in zip(operands, forms, strict=True) if form.drivers]
            zero = [x for x in driven if self.form(x).vanishes]
            return self._through(zero or driven or operands, any)
        if name == "sub":
            if forms[0].drivers:
                return self._through(operands)
            if (exponent := _escaped(node)) is not None:
                return self._through([exponent])
        return _unread(forms)

    def linear(self, variable: Variable, directions: Mapping[Variable, Variable]) -> Variable:
        """``variable`` with its drivers replaced by ``directions``, and all else held.

        With the states themselves as directions, it is the driven part of ``variable``.
        """
        self.form(variable)
        lines = dict(directions)
        needed: set[Variable] = set()
        pending = [variable]
        while pending:
            new = set(self.forms[pending.pop()].active) - needed
            needed |= new
            pending += new
        for node in toposort([variable], blockers=directions):
            result = node.outputs[0]
            if result is variable or result in needed:
                line = self._line(node, {x: lines[x] for x in self.forms[result].active})
                shape = shape_of(result)
                lines[result] = line if shape_of(line) == shape else line * np.ones(shape)
        return lines[variable]

    def _line(self, node: Apply, lines: Mapping[Variable, Variable]) -> Variable:
        name, operands, result = operation(node), node.inputs, node.outputs[0]
        x, line = next(iter(lines.items()))

        def of(operand: Variable) -> Variable:
            return lines.get(operand, pt.constant(np.zeros(shape_of(operand))))

        def with_lines(which: Iterable[Variable]) -> Variable:
            changed = set(which)
            inputs = [of(operand) if operand in changed else operand for operand in operands]
            return node.clone_with_new_inputs(inputs, strict=False).outputs[0]

        if name in ("Alloc", "second"):
            return line
        if name in KEEPS_VALUES or name in ("neg", "truediv"):
            return node.clone_with_new_inputs([line, *operands[1:]], strict=False).outputs[0]
        if name == "sub" and x not in operands:  # One less the chance of escaping infection.
            escape = operands[1].owner
            scale = 1 if operation(escape) == "exp" else pt.log(escape.inputs[0])
            return -_secant(pt.expm1(scale * x), scale * x) * scale * line
        if name in ("add", "sub", *STACKS):
            return with_lines(stacked(node) if name in STACKS else operands)
        if name == "switch":
            (condition,) = with_a_trace([operands[0]], self._states)
            return pt.switch(condition, of(operands[1]), of(operands[2]))
        if name in ("mul", "Dot"):
            terms = [
                node.clone_with_new_inputs(
                    [*operands[:i], lines[factor], *operands[i + 1 :]], strict=False
                ).outputs[0]
                for i, factor in enumerate(operands)
                if factor in lines
            ]
            return pt.add(*terms) / (len(terms) if self.forms[result].vanishes else 1)
        if name in ("pow", *_POWERS):
            return x ** (_POWERS.get(name, operands[-1]) - 1) * line
        if name == "maximum" or (name == "minimum" and len(lines) == 2):
            other = operands[operands[0] is x]
            floor = other if len(lines) == 2 else pt.minimum(other, 0)  # A background is ignored.
            chosen = x >= floor - 1e-12 if name == "maximum" else x <= other
            return pt.switch(chosen, line, of(other))
        if name == "clip":
            is_low = x < operands[1]
            low = pt.switch(x >= pt.minimum(operands[1], 0) - 1e-12, line, 0)
            return pt.switch(is_low, low, _secant(result, x) * line)
        return _secant(result, x) * line


def _secant(value: Variable, x: Variable) -> Variable:
    """``value / x``, for a function of ``x`` whose slope at zero is one."""
    tiny = abs(x) < 1e-300
    return pt.switch(tiny, 1, value / pt.switch(tiny, 1, x))


def _unread(forms: list[Form]) -> Form:
    return Form(opaque=any(form.drivers or form.opaque for form in forms))


def _escaped(node: Apply) -> Variable | None:
    """The ``x`` of ``1 - exp(x)`` or ``1 - chance ** x``."""
    one, escape = constant(node.inputs[0]), node.inputs[1].owner
    if one is None or (one != 1).any() or not escape or operation(escape) not in ("exp", "pow"):
        return None
    return escape.inputs[-1]
