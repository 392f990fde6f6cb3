"""From a system to one graph: parameters in, a value for every date out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort

from calib.compiler.graphs import substitute
from calib.compiler.translate import has_loops, shape_of
from calib.errors import ModelError
from calib.model.symbols.scope import Daily, DayEnd, DayTotal, Filtered, Input, Reported
from calib.model.system.system import System
from calib.ode.equations import Equations, solve
from calib.ode.options import Control


class Trajectory(NamedTuple):
    """Each value by date and its dimensions; and the solver's status, time and step count."""

    values: list[Variable]
    report: Variable


def assemble(system: System, days: int, control: Any) -> Trajectory:
    """``control`` is a `Control`, or a tensor that will hold one."""
    return _Assembly(system, days, control).run()


class _Assembly:
    def __init__(self, system: System, days: int, control: Any) -> None:
        self.system, self.days, self.control = system, days, control
        # For each field of the solution: the expressions wanted, and stand-ins for their values.
        self.wanted: dict[str, dict[Variable, Variable]] = {
            "opening": {},
            "closing": {},
            "totals": {},
        }
        self.daily: dict[Variable, Variable] = {}

    def run(self) -> Trajectory:
        system, control = self.system, self.control
        tables = [self._by_date(value, "opening") for value in system.values]
        solved, report = self._solve(control) if system.rates else ({}, pt.zeros(3))
        seed = pt.as_tensor_variable(control[Control._fields.index("seed")]).astype("float64")
        *tables, report = substitute([*substitute(tables, solved), report], {system.seed: seed})
        values = [
            table.dimshuffle(0, *(1 + axis for axis in order))
            for table, order in zip(tables, system.orders, strict=True)
        ]
        return Trajectory(values, report)

    def _solve(self, control: Any) -> tuple[dict[Variable, Variable], Variable]:
        system = self.system
        integrated = [*system.rates.values(), *self.wanted["totals"]]
        inputs = self._inputs([*integrated, *self.wanted["opening"], *self.wanted["closing"]])
        equations = Equations(
            system.time,
            system.rates,
            np.arange(self.days + 1.0),
            {symbol: meaning.rows(self.days) for symbol, meaning in inputs.items()},
            opening=list(self.wanted["opening"]),
            closing=list(self.wanted["closing"]),
            totals=list(self.wanted["totals"]),
            inputs_jump=any(meaning.jumps for meaning in self._inputs(integrated).values()),
        )
        solution = solve(equations, list(system.initial.values()), control)
        solved = {
            stand_in: value
            for name, field in self.wanted.items()
            for stand_in, value in zip(field.values(), getattr(solution, name), strict=True)
        }
        return solved, solution.report

    def _inputs(self, expressions: list[Variable]) -> dict[Variable, Input]:
        return {s: m for s, m in self.system.roots(expressions) if isinstance(m, Input)}

    def _from_solver(self, expression: Variable, field: str) -> Variable:
        if not self.system.rates:
            raise ModelError(
                "A model without compartments has one value a day, so .daily has no meaning in "
                "it. Use the simulator's result as it is."
            )
        if expression not in self.wanted[field]:
            shape = (self.days, *shape_of(expression))
            self.wanted[field][expression] = pt.tensor(dtype="float64", shape=shape)
        return self.wanted[field][expression].astype(expression.dtype)

    def _daily(self, symbol: Variable, meaning: Daily) -> Variable:
        if symbol not in self.daily:
            if isinstance(meaning, DayTotal):
                table = self._from_solver(meaning.source, "totals")
            elif isinstance(meaning, Reported):
                table = self._reported(meaning)
            else:
                field = "closing" if isinstance(meaning, DayEnd) else "opening"
                table = self._by_date(meaning.source, field)
            if isinstance(meaning, Filtered):
                table = meaning.apply(table)
            self.daily[symbol] = pt.specify_shape(table, (self.days, *symbol.type.shape))
        return self.daily[symbol]

    def _reported(self, meaning: Reported) -> Variable:
        """It needs no compartment, so it has a run of its own, which may end later."""
        source, system = meaning.source, self.system
        integrates = any(isinstance(m, DayTotal) for m in system.needed_by([source]))
        still = {pt.dscalar(): pt.zeros((), "float64")} if integrates else {}
        order = tuple(range(source.ndim))
        alone = replace(system, initial=still, rates=still, values=[source], orders=[order])
        (table,) = assemble(alone, self.days + max(meaning.days, 0), self.control).values
        return table[np.maximum(np.arange(self.days) + meaning.days, 0)]

    def _by_date(self, expression: Variable, field: str) -> Variable:
        """An expression's value on every date.

        The solver evaluates as much of it as it can, so that little leaves the loop. What needs
        daily values, or an operation that has no loops, is done afterwards for all dates at once.
        """
        system, shape = self.system, (self.days, *expression.type.shape)
        shapes = [node for node in toposort([expression]) if type(node.op).__name__ == "Shape"]
        known = {n.out: pt.constant(np.array(shape_of(n.inputs[0]), "int64")) for n in shapes}
        (expression,) = substitute([expression], known)
        inputs = self._inputs([expression])
        tables = {s: self._daily(s, m) for s, m in system.roots([expression]) if s not in inputs}  # type: ignore[arg-type]
        inside = {system.time, *system.rates, *inputs}.intersection(graph_inputs([expression]))
        if not system.rates:
            times = pt.constant(np.arange(float(self.days)) + (field == "closing"))
            tables |= {s: inputs[s].rows(self.days) if s in inputs else times for s in inside}
            inside = set()
        after = set(tables)
        for node in toposort([expression]):
            leaving = [variable for variable in node.inputs if variable in inside]
            if after.intersection(node.inputs) or (leaving and not has_loops(node)):
                after.update(node.outputs)
                tables |= {variable: self._from_solver(variable, field) for variable in leaving}
            elif leaving:
                inside.update(node.outputs)
        if expression in inside:
            return self._from_solver(expression, field)
        table = vectorize_graph(expression, tables) if tables else expression
        return pt.specify_shape(pt.broadcast_to(table, shape), shape)
