"""What is zero in a steady state: the rates, or the change over one cycle.

In both, infection reads ``keep`` times the infected states, plus some ``phantoms``. Phantoms infect
people from outside, and with nobody kept there is no transmission.
"""

from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.compiler.function import Function
from calib.compiler.graphs import pulled_back, substitute
from calib.compiler.kernel import Block, Kernel, pack
from calib.compiler.routine import Routine
from calib.ode.equations import Equations, solve
from calib.ode.options import TIGHTEST, Control
from calib.ode.stepper import RATES, call_kernel
from calib.ode.stiff.jacobian import Jacobian, evaluate, jacobian_of

_MOMENTS = 24  # At which a cycle's rates are averaged.
_SAME_SLOPES = 0.03  # A cycle's Jacobian is used again for states that differ by less.


class Residual(Protocol):
    """``precision`` is the relative change in the state at which Newton's method may stop.
    ``stillness`` is the share of the fastest rate that cannot be told from zero."""

    precision: float
    stillness: float

    def load(self, inputs: np.ndarray, constants: np.ndarray, control: np.ndarray) -> None: ...

    def infect(self, keep: float, phantoms: Any) -> None: ...

    def linearised(self, y: np.ndarray, exact: bool = False) -> tuple[np.ndarray, np.ndarray]: ...

    def growth(self, jacobian: np.ndarray) -> float:
        """Above zero if small disturbances grow."""

    def pulled_back(self, y: np.ndarray, multipliers: np.ndarray) -> list[np.ndarray]:
        """Their product with its derivatives by the inputs and by the constants."""


class Symbols:
    """Of `Equations` whose rates read nothing else. Their inputs' tables are not used."""

    def __init__(
        self, equations: Equations, keep: Variable, phantoms: Variable, constants: list[Variable]
    ) -> None:
        self.equations, self.infection = equations, [keep, phantoms]
        self.states, self.constants = Block(list(equations.rates)), Block(constants)
        self.inputs = Block(list(equations.inputs))
        self.y = pt.tensor(dtype="float64", shape=(self.states.size,))
        self.table = pt.tensor(dtype="float64", shape=(equations.edges.size - 1, self.inputs.size))
        self.values = pt.tensor(dtype="float64", shape=(self.constants.size,))

    def by_symbol(self, block: Block, packed: Variable) -> dict[Variable, Variable]:
        return dict(zip(block.symbols, block.unpack(packed), strict=True))


@Routine
def _mean(kernels: Any, jacobian: Jacobian, contexts: Any, y: Any, slopes: Any, dense: Any) -> int:
    slopes[0], dense[:] = 0.0, 0.0
    for k in range(len(contexts)):
        call_kernel(kernels, RATES, y, contexts[k], y, slopes[1], y)
        evaluate(jacobian, y, contexts[k])
        for i in range(y.size):
            slopes[0, i] += slopes[1, i] / len(contexts)
        for e in range(jacobian.entries.size):
            dense[jacobian.rows[e], jacobian.columns[e]] += jacobian.entries[e] / len(contexts)
    return 0


class Rates:
    """In the middle of the equations' span or, ``averaged``, over all of it."""

    precision, stillness = 1e-6, 1e-12

    def __init__(self, symbols: Symbols, averaged: bool) -> None:
        equations, n = symbols.equations, symbols.states.size
        edges, count = equations.edges, _MOMENTS if averaged else 1
        times = edges[0] + (np.arange(count) + 0.5) / count * (edges[-1] - edges[0])
        context = Block(
            [equations.time, *symbols.infection, *equations.inputs, *symbols.constants.symbols]
        )
        blocks, rates = (
            {"state": symbols.states, "context": context},
            list(equations.rates.values()),
        )
        jacobian, _, derivatives = jacobian_of(blocks, rates, lifted=False)
        self._kernels = [Kernel(blocks, rates), *derivatives]
        self.is_read = np.isin(np.arange(n), jacobian.columns)
        self._rows, self._contexts = (
            np.searchsorted(edges[1:-1], times),
            np.zeros((count, context.size)),
        )
        self._contexts[:, 0], self._n, self._symbols = times, n, symbols
        self._y, self._slopes, self._dense = np.zeros(n), np.zeros((2, n)), np.zeros((n, n))
        addresses = np.array([self._kernels[0].addresses()], np.int64)
        arrays = (self._contexts, self._y, self._slopes, self._dense)
        self._run, self._gradient = _mean.bind(addresses, jacobian, *arrays), list[Function]()

    def load(self, inputs: np.ndarray, constants: np.ndarray, control: np.ndarray) -> None:
        first = 2 + self._n + inputs.shape[1]
        self._contexts[:, 2 + self._n : first] = inputs[self._rows]
        self._contexts[:, first:], self._given = constants, (inputs, constants)

    def infect(self, keep: float, phantoms: Any) -> None:
        self._contexts[:, 1], self._contexts[:, 2 : 2 + self._n] = keep, phantoms

    def linearised(self, y: np.ndarray, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        self._y[:] = y
        self._run()
        return self._slopes[0], self._dense

    def growth(self, jacobian: np.ndarray) -> float:
        values = np.linalg.eigvals(jacobian)
        return float(values.real.max() - 1e-9 * np.abs(values).max())

    def pulled_back(self, y: np.ndarray, multipliers: np.ndarray) -> list[np.ndarray]:
        s, context = self._symbols, self._contexts[0]
        if not self._gradient:
            given = s.by_symbol(s.states, s.y) | s.by_symbol(s.constants, s.values)
            given |= s.by_symbol(s.inputs, s.table[int(self._rows[0])])
            (rates,) = substitute([pack(list(s.equations.rates.values()))], given)
            seeds, slopes = pulled_back([rates], [s.table, s.values])
            arguments = [s.y, *seeds, s.equations.time, *s.infection, s.table, s.values]
            self._gradient.append(Function(arguments, slopes))
        return self._gradient[0](
            y, multipliers, *context[:2], context[2 : 2 + self._n], *self._given
        )


class CycleChange:
    """Its Jacobian takes one adjoint solve for each state."""

    stillness = 1e-7

    def __init__(self, s: Symbols) -> None:
        control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
        rates = substitute(list(s.equations.rates.values()), s.by_symbol(s.constants, s.values))
        equations = s.equations._replace(
            rates=dict(zip(s.states.symbols, rates, strict=True)),
            inputs=s.by_symbol(s.inputs, s.table),
            closing=s.states.symbols,
        )
        solution = solve(equations, s.states.unpack(s.y), control)
        change = pack([table[-1] for table in solution.closing]) - s.y
        seeds, slopes = pulled_back([change], [s.y, s.table, s.values])
        arguments = [s.y, *s.infection, s.table, s.values, control]
        self._change = Function(arguments, [change])
        self._gradient = Function([*seeds, *arguments], slopes)

    def load(self, inputs: np.ndarray, constants: np.ndarray, control: np.ndarray) -> None:
        """An error in one cycle is repeated in all that are remembered, so it must be smaller."""
        own = Control(*control)
        own = own.at(max(min(own.tolerance / 100, 1e-7), TIGHTEST)) if own.tolerance else own
        self._given, self.precision = (inputs, constants, own), max(100 * own.tolerance, 1e-7)

    def infect(self, keep: float, phantoms: Any) -> None:
        self._infection, self._last = (keep, phantoms), list[np.ndarray]()

    def linearised(self, y: np.ndarray, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        arguments = (y, *self._infection, *self._given)
        (change,) = self._change(*arguments)
        if exact or not self._last or (np.abs(y - self._last[0]) > _SAME_SLOPES * y).any():
            rows = [self._gradient(unit, *arguments)[0] for unit in np.eye(y.size)]
            self._last = [y.copy(), np.array(rows)]
        return change, self._last[1]

    def growth(self, jacobian: np.ndarray) -> float:
        return float(np.abs(1 + np.linalg.eigvals(jacobian)).max() - 1 - 1e-6)

    def pulled_back(self, y: np.ndarray, multipliers: np.ndarray) -> list[np.ndarray]:
        return self._gradient(multipliers, y, *self._infection, *self._given)[1:]
