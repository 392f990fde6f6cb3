"""Finds the jumps in equations that the solver cannot step onto, and so cannot differentiate.

`events` locates those where a line in time crosses a value. Any other moves when the parameters do,
and the adjoint would leave that out of the gradient.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort

from calib.compiler.function import Function
from calib.compiler.graphs import substitute
from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.compiler.translate import shape_of
from calib.errors import NoGradient
from calib.ode.events import COMPARISONS, DISCONTINUOUS, elementwise_name, find_events
from calib.support.fingerprint import Fingerprints

ON_THE_STATE = "a rate jumps when a compartment crosses a threshold"
IN_TIME = "a rate jumps at a time that depends on it, and not simply as time crosses a value"
# Thresholds this low only guard against an empty compartment: in people, and as a share of them.
_NOBODY, _NO_SHARE = 1e-6, 1e-12
_TRIALS = 64
_RANGES = [(0.1, 0.9), (0.1, 4), (1, 400), (-2, 2)]  # In which parameters are tried, in turn.


def unlocated(
    rates: Sequence[Variable],
    time: Variable,
    states: Sequence[Variable],
    inputs: Sequence[Variable],
) -> dict[Variable, str]:
    """Why there is no gradient by a symbol. For a state, that goes for all that it depends on."""
    events = find_events(rates, time, [*states, *inputs])
    groups: dict[str, list[Apply]] = defaultdict(list)
    digest, moving = Fingerprints(id), {time, *states}
    for node in toposort(events.outputs):
        if moving.intersection(node.inputs) and type(node.op).__name__ != "Shape":
            moving.update(node.outputs)
            if elementwise_name(node) in COMPARISONS and node.out not in events.corners:
                groups[str(sorted(map(digest, node.inputs)))].append(node)
            elif elementwise_name(node) in DISCONTINUOUS:
                groups[digest(node.outputs)].append(node)
    found: dict[Variable, str] = {}
    for nodes in groups.values():
        roots = [root for root in graph_inputs(nodes[0].inputs) if not isinstance(root, Constant)]
        on_states = [root for root in roots if root in states]
        symbols = on_states or [r for r in roots if r is not time and r not in events.flags]
        is_new = not set(symbols) <= set(found)
        if is_new and not _is_a_guard(nodes[0]) and _jumps(events.outputs, nodes, moving):
            found |= dict.fromkeys(symbols, ON_THE_STATE if on_states else IN_TIME)
    return found


def _is_a_guard(node: Apply) -> bool:
    """Whether it asks if something that is never negative is more than nothing."""
    if elementwise_name(node) not in COMPARISONS:
        return False
    for limit, value in (node.inputs, node.inputs[::-1]):
        numbers = [v for v in ancestors([limit]) if v.owner is None]
        if len(numbers) == 1 and isinstance(numbers[0], Constant):
            sizes = [v for v in ancestors([value]) if elementwise_name(v.owner) == "abs"]
            signed = {"sub", "neg", "log", "sin", "cos"}.intersection(
                elementwise_name(v.owner) for v in ancestors([value], sizes)
            )
            has_negatives = any(
                isinstance(v, Constant) and np.any(v.data < 0) for v in ancestors([value], sizes)
            )
            is_scaled = {"mul", "truediv", "pow"} & {
                elementwise_name(v.owner) for v in ancestors([value])
            }
            least = _NO_SHARE if is_scaled else _NOBODY
            if np.all(np.abs(numbers[0].data) <= least) and not (signed or has_negatives):
                return True
    return False


def _sides(nodes: list[Apply], moving: set[Variable]) -> list[dict[Variable, Any]] | None:
    """What to replace, to stand on the threshold just below it and just above it."""
    first = nodes[0]
    if elementwise_name(first) == "mod":
        shape = shape_of(first.out)
        ends = (pt.zeros(shape), pt.broadcast_to(first.inputs[1], shape))
        return [{node.out: end.astype(node.out.dtype) for node in nodes} for end in ends]
    if elementwise_name(first) not in COMPARISONS:
        return None
    value, limit = first.inputs if first.inputs[0] in moving else first.inputs[::-1]
    if shape_of(value) != shape_of(first.out):
        return None
    digest, sides = Fingerprints(id), []
    for above in (False, True):
        side = {value: pt.broadcast_to(limit, shape_of(value)).astype(value.dtype)}
        for node in nodes:
            asks_above = (elementwise_name(node) in ("gt", "ge")) == (
                digest(node.inputs[0]) == digest(value)
            )
            side[node.out] = pt.constant(np.full(shape_of(node.out), asks_above == above))
        sides.append(side)
    return sides


def _jumps(rates: list[Variable], nodes: list[Apply], moving: set[Variable]) -> bool:
    """Whether the rates differ across a threshold, at any of some random values of all else."""
    sides = _sides(nodes, moving)
    if sides is None:
        return True
    others = {
        node.out: pt.tensor(dtype="float64", shape=shape_of(node.out)) > 0.5
        for node in toposort(rates)
        if elementwise_name(node) in COMPARISONS and node not in nodes
    }
    below, above = (substitute(rates, others | side) for side in sides)
    symbols = [root for root in graph_inputs(below + above) if not isinstance(root, Constant)]
    function, rng = Function(symbols, below + above), np.random.default_rng(0)
    for trial in range(_TRIALS):
        low, high = _RANGES[trial % len(_RANGES)]
        values = [
            10 ** rng.uniform(-1, 6) * rng.uniform(0.5, 1, symbol.type.shape)
            if symbol in moving
            else rng.integers(2, size=symbol.type.shape)
            if symbol.name == "flag"
            else rng.uniform(low, high, symbol.type.shape)
            for symbol in symbols
        ]
        with np.errstate(all="ignore"):
            one, other = np.split(np.concatenate([r.ravel() for r in function(*values)]), 2)
            if (np.isfinite(one - other) & ~np.isclose(one, other, rtol=1e-9, atol=0)).any():
                return True
    return False


class WithoutGradient(NumPyOp):
    """Its input as it is. Asking for a gradient through it raises `NoGradient`."""

    __props__ = ("message",)

    def __init__(self, message: str) -> None:
        self.message = message

    def __str__(self) -> str:
        return "WithoutGradient"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return [arrays[0].copy()]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        raise NoGradient(self.message)


def explained(reasons: Mapping[str, str]) -> str:
    name, reason = next(iter(reasons.items()))
    return (
        f"There is no exact gradient by {name!r}, because {reason}. Smooth the jump with a "
        "sigmoid, or use a method that needs no gradient, such as the sampler 'demetropolisz'."
    )
