"""What a stepper must do, and what the driver gives it to work with.

The driver owns time: periods, events, the length of each step and the tape. A stepper takes one
step, and carries the adjoint back over one. Both are compiled by Numba, and allocate nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from calib.compiler.routine import NUMBA_OPTIONS, Native, compiled

# Rows of the table of kernels. Each one's vector-Jacobian product lies VJP rows further on.
RATES, OPENING, CLOSING, VJP = 0, 1, 2, 3
# How a step follows the last attempt: with other equations, from the same state after that one was
# rejected, or from its end. A stepper may reuse slopes in the last two cases.
FRESH, RETRY, ONWARD = 0, 1, 2
# The numbers of a `Handover`. The last is 1 if the equations have no Jacobian.
START, LENGTH, FLOOR, TOLERANCE, ERROR, FASTEST, UNAVAILABLE = range(7)


class Workspace(NamedTuple):
    kernels: np.ndarray  # Addresses of code and memory; zero for a kernel that is not needed.
    edges: np.ndarray
    inputs: np.ndarray  # One row a period.
    events: np.ndarray
    context: np.ndarray
    n_states: int  # Without the totals.
    n_totals: int


class Handover(NamedTuple):
    """How the driver asks for an implicit step, whose code is made only when it is first needed.

    ``vectors`` are the state before the step, and either the state after it or the adjoint.
    """

    step: Native
    step_back: Native
    vectors: np.ndarray
    numbers: np.ndarray


class Stepper(Protocol):
    """A named tuple of numbers and arrays, with `compiled` functions as static methods.

    It may also have ``fastest_rate(stepper, new, floor)``, an estimate from the step just taken.
    The driver then hands stiff stretches over to the implicit method.
    """

    @property
    def order(self) -> int:
        """The power of a step's length by which its estimated error grows."""

    @property
    def scratch(self) -> np.ndarray:
        """Its working memory, which is set to zero before each solve."""

    @staticmethod
    def step(
        stepper: Any,
        workspace: Workspace,
        y: Any,
        new: Any,
        t: float,
        h: float,
        how: int,
        floor: float,
    ) -> float:
        """Writes the state at ``t + h`` to ``new``. Returns the root sum of squares of the step's
        errors, each relative to its state's size plus ``floor``."""

    @staticmethod
    def step_back(
        stepper: Any, workspace: Workspace, y: Any, t: float, h: float, adjoint: Any, sums: Any
    ) -> None:
        """Turns ``adjoint`` from that of the step's end into that of ``y``, and adds the gradient
        by the context to ``sums``."""


class Method(NamedTuple):
    """``stepper`` makes one for state vectors of a given width."""

    name: str
    stepper: Callable[[int], Stepper]


@compiled
def _zero(*arguments: Any) -> float:
    return 0.0


def delegated(name: str) -> Any:
    """A compiled function that calls this static method of its first argument's class, if any."""

    def stub(*arguments: Any) -> Any:
        raise NotImplementedError

    @overload(stub, jit_options=NUMBA_OPTIONS)
    def choose(*arguments: Any) -> Any:
        function = getattr(arguments[0].instance_class, name, _zero)

        def call(*arguments: Any) -> Any:
            return function(*arguments)

        return call

    return stub


@intrinsic
def call_kernel(
    context: Any, kernels: Any, row: Any, a: Any, b: Any, c: Any, d: Any, e: Any
) -> Any:
    """Call the kernel in a row of the table on the data of five arrays."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        def data(i: int) -> Any:
            return target.make_array(signature.args[i])(target, builder, values[i]).data

        entry = builder.gep(data(0), [builder.add(values[1], values[1])])
        code = builder.load(entry)
        memory = builder.load(builder.gep(entry, [ir.IntType(64)(1)]))
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 6).as_pointer()
        arguments = [*map(data, range(2, 7)), builder.inttoptr(memory, pointer)]
        builder.call(builder.inttoptr(code, kind), arguments)

    return numba.void(kernels, numba.int64, a, b, c, d, e), generate


@compiled
def inside(t: float, h: float, fraction: float) -> float:
    """A time within a step, never on its ends: a jump there belongs to the neighbouring step."""
    margin = min(1e-13 * max(abs(t), h), 0.5 * h)
    return t + min(max(fraction * h, margin), h - margin)
