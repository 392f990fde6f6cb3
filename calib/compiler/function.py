"""A whole PyTensor graph as one compiled function."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from calib.compiler import emit
from calib.compiler.ir import Builder, Shape
from calib.compiler.jit import MachineCode, work_buffer
from calib.compiler.routine import EXCLUSIVE, Native, from_python, in_turn
from calib.compiler.schedule import WORK, Access, Call, Loop, schedule
from calib.compiler.translate import Translator

# Most of these graphs run once per solve, so short code matters more than the widest vectors.
_WIDTH = 4


class Function:
    """Like ``pytensor.function`` for static shapes, but compiled in about a second.

    Every argument and result is an array of doubles. Operations that the lowering lacks are
    called in Python between stretches of machine code. A pickled function loads its code again on
    first use. ``width`` is that of its vectors; ``builds`` may be a `RoughBuilder`.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        *,
        width: int = _WIDTH,
        builds: type[Builder] = Builder,
    ) -> None:
        builder, size, rough = builds(), 0, builds is not Builder

        def reserve(shape: Shape) -> tuple[Access, Shape]:
            nonlocal size
            size += math.prod(shape)
            return Access(WORK, size - math.prod(shape)), shape

        self._inputs = [reserve(variable.type.shape) for variable in inputs]
        given = {
            variable: builder.input(WORK, place.offset, shape)
            for variable, (place, shape) in zip(inputs, self._inputs, strict=True)
        }
        views = Translator(builder, python_calls=True).views(outputs, given)
        self._outputs = [reserve(view.shape) for view in views]
        places = [place for place, _ in self._outputs]
        self._plan = schedule(builder, list(zip(views, places, strict=True)), size, inline=rough)
        stretches: list[list[Loop]] = [[]]
        for step in self._plan.steps:
            if isinstance(step, Call):
                stretches.append([])
            else:
                stretches[-1].append(step)
        self._plan.steps = [step for step in self._plan.steps if isinstance(step, Call)]
        entries = {f"stretch{i}": loops for i, loops in enumerate(stretches)}
        self._source = emit.module(entries, [WORK], width)
        self._loaded: Loaded | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": None}

    def load(self, *arguments: Any) -> "Loaded":
        """With any arguments in place, where they stay while `EXCLUSIVE` is held."""
        loaded = self._loaded = self._loaded or Loaded(self)
        for place, argument in zip(loaded.inputs, arguments, strict=bool(arguments)):
            place[...] = argument
        return loaded

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        with EXCLUSIVE:
            loaded = self.load(*arguments)
            for step in loaded.steps:
                step()
            return [place.copy() for place in loaded.outputs]


class Loaded:
    """A function's machine code and memory in this process."""

    def __init__(self, function: Function) -> None:
        self._code = MachineCode(function._source)
        self.memory = work_buffer(function._plan)
        self.inputs = self._arrays(function._inputs)
        self.outputs = self._arrays(function._outputs)
        self.steps: list[Callable[[], None]] = [self._stretch(0)]
        for i, call in enumerate(function._plan.steps, start=1):
            assert isinstance(call, Call)
            operands, results = self._arrays(call.operands), self._arrays(call.results)
            self.steps += [call.function.bind(operands, results), self._stretch(i)]

    @cached_property
    def run(self) -> Native:
        """All the steps, for a routine to invoke."""
        return in_turn([s if isinstance(s, Native) else from_python(s) for s in self.steps])

    def _arrays(self, places: Sequence[tuple[Access, Shape]]) -> list[np.ndarray]:
        return [self.memory[p.offset : p.offset + math.prod(s)].reshape(s) for p, s in places]

    def _stretch(self, number: int) -> Native:
        address = self._code.address(f"stretch{number}")
        return Native(address, self.memory.ctypes.data, (self._code, self.memory))
