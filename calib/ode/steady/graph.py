"""The endemic state as an operation in a graph."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Variable

from calib.compiler.graphs import substitute
from calib.compiler.ir import Shape
from calib.compiler.kernel import Block, pack
from calib.compiler.numpy_op import NumPyOp
from calib.compiler.routine import EXCLUSIVE
from calib.ode.equations import Equations, hoisted
from calib.ode.steady.continuation import Steady, gradient, grows, is_one_of_many, steady_state
from calib.ode.steady.residuals import CycleChange, Rates, Residual, Symbols

MOST_STATES = 2000  # The matrices are dense.
_MOST_JUDGED = 500


class EndemicState(NamedTuple):
    """The ``states`` are NaN if none is found. The others are 1 or 0: whether it is free of
    infection; and whether it is unstable, could be invaded by an infection that it lacks, and is
    one of many. The last of the ``doubts`` is the fastest rate."""

    states: list[Variable]
    is_free: Variable
    doubts: Variable


def endemic_state(
    equations: Equations,
    initial: Sequence[Variable],
    seen: Mapping[Variable, Variable],
    is_cycle: bool,
    control: Any,
) -> EndemicState:
    """That which returns at the end of the equations' span, or else their equilibrium within it.

    ``seen`` has, for each infected state, the symbol by which infections read it.
    """
    states = Block(list(equations.rates))
    keep = pt.tensor(dtype="float64", shape=())
    phantoms = pt.tensor(dtype="float64", shape=(states.size,))
    parts = dict(zip(states.symbols, states.unpack(phantoms), strict=True))
    rates = substitute(
        [pt.broadcast_to(rate, state.type.shape) for state, rate in equations.rates.items()],
        {symbol: keep * state + parts[state] for state, symbol in seen.items()},
    )
    varying = [equations.time, keep, phantoms, *states.symbols, *equations.inputs]
    (rates,), constants = hoisted([rates], varying)
    periods = equations.edges.size - 1
    columns = [rows.reshape((periods, -1)) for rows in equations.inputs.values()]
    bare = equations._replace(
        rates=dict(zip(states.symbols, rates, strict=True)),
        inputs=dict.fromkeys(equations.inputs, keep),
    )
    infected = np.repeat([state in seen for state in states.symbols], np.diff(states.offsets))
    search = _Search(Symbols(bare, keep, phantoms, list(constants)), infected, is_cycle)
    given = (
        pt.concatenate(columns, axis=1) if columns else pt.zeros((periods, 0)),
        pack(list(constants.values())),
        np.array(control, dtype=float) if isinstance(control, tuple) else control,
    )
    found = _Settle(search)(pack(initial), *given)
    return EndemicState(states.unpack(found[0]), 1 - found[2], _Judge(search)(*found, *given))


class _Search:
    """Its machine code is made in each process that uses it."""

    def __init__(self, symbols: Symbols, infected: np.ndarray, is_cycle: bool) -> None:
        self.symbols, self.infected, self.is_cycle = symbols, infected, is_cycle
        self._residuals: tuple[Rates, Residual] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_residuals": None}

    def loaded(self, *given: np.ndarray) -> tuple[Rates, Residual]:
        if self._residuals is None:
            rates = Rates(self.symbols, self.is_cycle)
            self._residuals = rates, CycleChange(self.symbols) if self.is_cycle else rates
        for residual in set(self._residuals):
            residual.load(*given)
        return self._residuals


class _Searching(NumPyOp):
    def __init__(self, search: _Search) -> None:
        self.search = search

    def __str__(self) -> str:
        return "EndemicState"

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        with EXCLUSIVE, np.errstate(all="ignore"):
            return self.found(*arrays[:-3], *self.search.loaded(*arrays[-3:]))

    def found(self, *arguments: Any) -> Sequence[np.ndarray]:
        raise NotImplementedError


class _Settle(_Searching):
    """From the initial state, to the parts of a `Steady`."""

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [shapes[0], shapes[0], ()]

    def found(self, *arguments: Any) -> Sequence[np.ndarray]:
        initial, rates, residual = arguments
        steady = steady_state(rates, residual, initial, self.search.infected)
        return [np.array(x, float) for x in steady or (np.nan * initial, 0 * initial, 1)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False, False]] * 3 + [[False] * 3]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        if isinstance(cotangents[0].type, DisconnectedType):
            return [disconnected_type() for _ in inputs]
        slopes = _SettleGradient(self.search)(cotangents[0], *outputs, *inputs[1:])
        return [*slopes, disconnected_type()]


class _SettleGradient(_Searching):
    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [shapes[0], *shapes[-3:-1]]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        if np.isfinite(arrays[0] + arrays[1]).all():
            return super().run(*arrays)
        return [np.full(shape, np.nan) for shape in self.result_shapes(*map(np.shape, arrays))]

    def found(self, *arguments: Any) -> Sequence[np.ndarray]:
        cotangent, y, solved, keep, rates, residual = arguments
        return gradient(rates, residual, Steady(y, solved > 0, float(keep)), cotangent)


class _Judge(_Searching):
    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [(4,)]

    def found(self, *arguments: Any) -> Sequence[np.ndarray]:
        y, solved, keep, rates, residual = arguments
        if y.size > _MOST_JUDGED or not (keep and np.isfinite(y).all()):
            return [np.zeros(4)]
        parts = (solved > 0, self.search.infected & (solved == 0))
        doubts = [among.any() and grows(residual, y, among) for among in parts]
        doubts.append(is_one_of_many(rates, residual, Steady(y, solved > 0, 1)))
        return [np.array([*doubts, np.abs(rates.linearised(y)[1].diagonal()).max()], float)]
