"""From a model's quantities to one graph: parameters in, a value for every date out."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort

from calib.engine.equations import Equations, solve, substitute
from calib.engine.lowering.translate import has_loops, shape_of
from calib.errors import ModelError
from calib.model.flows import Flows
from calib.model.quantity import Quantity
from calib.model.scope import Daily, DayEnd, DayTotal, Expansion, Filtered, Input, Moving, Parameter
from calib.model.transfers import derivatives


class Run(NamedTuple):
    """Each quantity by date and its ``dims``; and the solver's status, time and step count."""

    values: list[Variable]
    report: Variable


def assemble(flows: Flows, quantities: Sequence[Quantity], control: Any) -> Run:
    """Only what these quantities need is computed during the solve."""
    return _Assembly(flows).run(quantities, control)


def _require_complete(flows: Flows) -> None:
    stores = list(flows.stores.values())
    if not stores:
        raise ModelError("The model has no compartment. Add one with model.compartment(...).")
    for store in stores:
        if len(store.stages) > 1 and store not in flows.passed_through:
            raise ModelError(
                f"{store.name!r} has {len(store.stages)} stages, but nobody passes through "
                "them. Give the flow out of it mean_days; a rate acts on every stage alike."
            )


class _Assembly:
    def __init__(self, flows: Flows) -> None:
        self.flows, self.scope = flows, flows.scope
        self.days = self.scope.calendar.days
        self.expand = Expansion(self.scope)
        # For each field of the solution: the expressions wanted, and stand-ins for their values.
        self.wanted: dict[str, dict[Variable, Variable]] = {
            "opening": {},
            "closing": {},
            "totals": {},
        }
        self.daily: dict[Variable, Variable] = {}

    def run(self, quantities: Sequence[Quantity], control: Any) -> Run:
        stores = list(self.flows.stores.values())
        tables = [self._by_date(quantity._tensor, "opening") for quantity in quantities]
        changes = derivatives(stores, self.flows.transfers)
        rates = dict(zip(changes, self.expand(list(changes.values())), strict=True))
        integrated = [*rates.values(), *self.wanted["totals"]]
        inputs = self._inputs([*integrated, *self.wanted["opening"], *self.wanted["closing"]])
        equations = Equations(
            self.scope.time,
            rates,
            np.arange(self.days + 1.0),
            {symbol: self.expand([meaning.rows])[0] for symbol, meaning in inputs.items()},
            opening=list(self.wanted["opening"]),
            closing=list(self.wanted["closing"]),
            totals=list(self.wanted["totals"]),
            inputs_jump=any(meaning.jumps for meaning in self._inputs(integrated).values()),
        )
        initial = [(s.initial * share)._filling(s.axes) for s in stores for share in s.entry]
        solution = solve(equations, self.expand(initial), control)
        solved = {
            stand_in: value
            for name, field in self.wanted.items()
            for stand_in, value in zip(field.values(), getattr(solution, name), strict=True)
        }
        values = [
            table.dimshuffle(0, *(1 + q._axes.index(dim) for dim in q.dims))
            for q, table in zip(quantities, substitute(tables, solved), strict=True)
        ]
        return Run(values, solution.report)

    def _inputs(self, expressions: list[Variable]) -> dict[Variable, Input]:
        return {s: m for s, m in self.scope.roots(expressions) if isinstance(m, Input)}

    def _from_solver(self, expression: Variable, field: str) -> Variable:
        if expression not in self.wanted[field]:
            shape = (self.days, *shape_of(expression))
            self.wanted[field][expression] = pt.tensor(dtype="float64", shape=shape)
        return self.wanted[field][expression].astype(expression.dtype)

    def _daily(self, symbol: Variable) -> Variable:
        if symbol not in self.daily:
            meaning = self.scope.meanings[symbol]
            if isinstance(meaning, DayTotal):
                table = self._from_solver(self.expand([meaning.source])[0], "totals")
            else:
                field = "closing" if isinstance(meaning, DayEnd) else "opening"
                table = self._by_date(meaning.source, field)
            if isinstance(meaning, Filtered):
                (table,) = self.expand([meaning.function(table)])
            self.daily[symbol] = pt.specify_shape(table, (self.days, *symbol.type.shape))
        return self.daily[symbol]

    def _by_date(self, expression: Variable, field: str) -> Variable:
        """An expression's value on every date.

        The solver evaluates as much of it as it can, so that little leaves the loop. What needs
        daily values, or an operation that has no loops, is done afterwards for all dates at once.
        """
        shape = (self.days, *expression.type.shape)
        (expression,) = self.expand([expression])
        shapes = [node for node in toposort([expression]) if type(node.op).__name__ == "Shape"]
        known = {n.out: pt.constant(np.array(shape_of(n.inputs[0]), "int64")) for n in shapes}
        (expression,) = substitute([expression], known)
        roots = dict(self.scope.roots([expression]))
        inside = {
            symbol for symbol, meaning in roots.items() if isinstance(meaning, Moving | Input)
        }
        tables = {s: self._daily(s) for s, meaning in roots.items() if isinstance(meaning, Daily)}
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


def ingredients(flows: Flows, quantities: Sequence[Quantity]) -> tuple[list[Parameter], str]:
    """The parameters that a run of these quantities needs, and a hash of its known numbers."""
    stores, scope = list(flows.stores.values()), flows.scope
    _require_complete(flows)
    pending = [*derivatives(stores, flows.transfers).values(), *(s.initial._tensor for s in stores)]
    pending += [quantity._tensor for quantity in quantities]
    found: dict[Variable, Any] = {}
    expand, numbers = Expansion(scope), set()
    while pending:
        pending = expand(pending)
        constants = (c.data for c in graph_inputs(pending) if isinstance(c, pt.TensorConstant))
        numbers |= {c.tobytes() for c in constants if c.dtype.kind == "f"}
        new = {s: meaning for s, meaning in scope.roots(pending) if s not in found}
        found |= new
        pending = [m.rows for m in new.values() if isinstance(m, Input)]
        for symbol, meaning in new.items():
            if isinstance(meaning, Filtered):
                blank = pt.zeros((scope.calendar.days, *symbol.type.shape))
                pending.append(meaning.function(blank))
            if isinstance(meaning, Daily):
                pending.append(meaning.source)
    parameters = [meaning for meaning in found.values() if isinstance(meaning, Parameter)]
    return parameters, hashlib.sha256(b"".join(sorted(numbers))).hexdigest()
