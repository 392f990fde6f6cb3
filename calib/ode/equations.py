"""Differential equations written in PyTensor, and their solution as a differentiable graph."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle

from calib.compiler.graphs import pulled_back, substitute
from calib.compiler.ir import Shape
from calib.compiler.kernel import Block, Kernel, pack
from calib.compiler.numpy_op import NativeOp
from calib.compiler.routine import Native
from calib.compiler.translate import shape_of
from calib.ode import driver
from calib.ode.events import find_events
from calib.ode.integrator import Integrator, Sizes


class Equations(NamedTuple):
    """Whatever else the expressions depend on is a parameter, constant during a solve.

    ``rates`` maps each state's symbol to its derivative. ``inputs`` maps a symbol to its values,
    one row a period. ``opening`` and ``closing`` are wanted at the start and end of each period,
    and ``totals`` integrated over it. ``inputs_jump`` says that the rates may jump as the inputs
    move on to their next row.
    """

    time: Variable
    rates: Mapping[Variable, Variable]
    edges: np.ndarray
    inputs: Mapping[Variable, Variable] = {}
    opening: Sequence[Variable] = ()
    closing: Sequence[Variable] = ()
    totals: Sequence[Variable] = ()
    inputs_jump: bool = True


class Solution(NamedTuple):
    """Each wanted value with a leading axis of periods; and the status, time and step count."""

    opening: list[Variable]
    closing: list[Variable]
    totals: list[Variable]
    report: Variable


def solve(
    equations: Equations, initial: Sequence[Variable], control: Any, on_failure: Any = None
) -> Solution:
    """``control`` is a `Control`, or a tensor that will hold one. See also `Integrator`."""
    equations, initial = _without_bystanders(equations, initial)
    states, periods = list(equations.rates), len(equations.edges) - 1
    rates = [pt.broadcast_to(rate, s.type.shape) for s, rate in equations.rates.items()]
    events = find_events([*rates, *equations.totals], equations.time, [*states, *equations.inputs])
    wanted = [events.outputs, list(equations.opening), list(equations.closing)]
    clock = [equations.time, *events.flags, *equations.inputs]
    graphs, constants = hoisted(wanted, [*states, *clock])
    fitted = [symbol for symbol, rows in equations.inputs.items() if _has_parameters(rows)]
    inputs = {"state": Block(states), "context": Block([*clock, *constants])}
    opening, closing, totals = (
        Block([pt.tensor(dtype="float64", shape=shape_of(value)) for value in values])
        for values in (equations.opening, equations.closing, equations.totals)
    )
    integrator = Integrator(
        [Kernel(inputs, graph) if graph else None for graph in graphs],
        (inputs, graphs[0]),
        Sizes(inputs["state"].size, totals.size, opening.size, closing.size),
        equations.edges,
        events.continuous and not (equations.inputs and equations.inputs_jump),
        on_failure,
    )
    columns = [rows.reshape((periods, -1)) for rows in equations.inputs.values()]
    at_opening, at_closing, report = _Solve(integrator, inputs, graphs, [*fitted, *constants])(
        pack(initial),
        pack(list(constants.values())),
        pt.concatenate(columns, axis=1) if columns else pt.zeros((periods, 0)),
        pack(events.times),
        np.array(control, dtype=float) if isinstance(control, tuple) else control,
    )
    closed = Block([*closing.symbols, *totals.symbols]).unpack(at_closing)
    count = len(closing.symbols)
    return Solution(opening.unpack(at_opening), closed[:count], closed[count:], report)


def _without_bystanders(
    equations: Equations, initial: Sequence[Variable]
) -> tuple[Equations, Sequence[Variable]]:
    """Leave out the states that cannot affect anything wanted, and the inputs only they read."""
    needed: set[Variable] = set()
    pending = [*equations.opening, *equations.closing, *equations.totals]
    while pending:
        found = set(graph_inputs(pending)) - needed
        needed |= found
        pending = [rate for state, rate in equations.rates.items() if state in found]
    if needed.isdisjoint(equations.rates):
        return equations, initial
    starts = [x for state, x in zip(equations.rates, initial, strict=True) if state in needed]
    rates = {state: rate for state, rate in equations.rates.items() if state in needed}
    inputs = {symbol: rows for symbol, rows in equations.inputs.items() if symbol in needed}
    return equations._replace(rates=rates, inputs=inputs), starts


def _has_parameters(variable: Variable) -> bool:
    return any(not isinstance(root, Constant) for root in graph_inputs([variable]))


def hoisted(
    graphs: list[list[Variable]], varying: Sequence[Variable]
) -> tuple[list[list[Variable]], dict[Variable, Variable]]:
    """Put symbols in place of whatever depends on parameters alone, to compute it once a solve.

    Returns the new graphs, and each symbol's value.
    """
    outputs = [output for graph in graphs for output in graph]
    changing = set(varying)
    fitted = {root for root in graph_inputs(outputs) if not isinstance(root, Constant)}
    for node in toposort(outputs):
        for group in (changing, fitted):
            if group.intersection(node.inputs):
                group.update(node.outputs)
    symbols: dict[Variable, Variable] = {}
    seen, stack = set(), outputs[::-1]
    while stack:
        variable = stack.pop()
        if variable in seen or variable not in fitted:
            continue
        seen.add(variable)
        node = variable.owner
        # Whole numbers stay inside, because shapes must remain known at compile time.
        is_real = isinstance(variable, pt.TensorVariable) and variable.dtype.startswith("float")
        worth_it = node is None or (is_real and not isinstance(node.op, DimShuffle))
        if variable not in changing and worth_it:
            symbols[variable] = pt.tensor(dtype="float64", shape=shape_of(variable))
        elif node is not None:
            stack.extend(node.inputs[::-1])
    typed = {variable: symbol.astype(variable.dtype) for variable, symbol in symbols.items()}
    replaced = iter(substitute(outputs, typed))
    graphs = [[next(replaced) for _ in graph] for graph in graphs]
    return graphs, {symbol: variable for variable, symbol in symbols.items()}


class _Solve(NativeOp):
    def __init__(
        self,
        integrator: Integrator,
        inputs: dict[str, Block],
        graphs: list[list[Variable]],
        fitted: list[Variable],
    ) -> None:
        self.integrator = integrator
        self.gradient = _SolveGradient(integrator)
        self._symbolic = (inputs, graphs, fitted)

    def __str__(self) -> str:
        return "SolveODE"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        sizes, periods = self.integrator.sizes, self.integrator.edges.size - 1
        return [(periods, sizes.opening), (periods, sizes.closing + sizes.totals), (3,)]

    def bind_native(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        return self.integrator.solve(operands, results)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, True, False]] * 4 + [[False] * 3]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        if len(self.integrator.kernels) == driver.VJP:
            blocks, graphs, fitted = self._symbolic
            self.integrator.kernels += [_vjp(blocks, g, fitted) if g else None for g in graphs]
        given = [
            pt.zeros(output.type.shape) if isinstance(value.type, DisconnectedType) else value
            for output, value in zip(outputs[:2], cotangents, strict=False)
        ]
        return [*self.gradient(*inputs, *given), disconnected_type()]


class _SolveGradient(NativeOp):
    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator

    def __str__(self) -> str:
        return "SolveODEGradient"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[:4]

    def bind_native(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        return self.integrator.gradient(operands, results)


def _vjp(inputs: dict[str, Block], outputs: list[Variable], fitted: list[Variable]) -> Kernel:
    """The kernel that multiplies a cotangent by the Jacobian of ``outputs``."""
    states = inputs["state"].symbols
    # Equal expressions become one, so that their cotangents are added before they travel on.
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    cotangents, gradients = pulled_back(graph.outputs, [*states, *fitted])
    sums = dict(zip(fitted, gradients[len(states) :], strict=True))
    return Kernel({**inputs, "cotangent": Block(cotangents)}, gradients[: len(states)], sums)
