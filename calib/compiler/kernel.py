"""Functions that the ODE driver calls by address."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from calib.compiler import emit
from calib.compiler.ir import Builder
from calib.compiler.jit import MachineCode, work_buffer
from calib.compiler.lanes import Lanes
from calib.compiler.schedule import WORK, Access, Loop, Schedule, schedule
from calib.compiler.translate import NotLowerable, Translator
from calib.errors import CalibWarning

# Every kernel takes these pointers. It reads the first three, sets `result`, and adds to `sums`.
POINTERS = ("state", "context", "cotangent", "result", "sums", WORK)
_WIDTH = 16  # Several registers at a time, which hides the latency of sums.


@dataclass
class Block:
    """Symbols that lie end to end in one vector."""

    symbols: list[Variable] = field(default_factory=list)

    @property
    def offsets(self) -> list[int]:
        """Where each symbol starts, then where the last one ends."""
        return [0, *np.cumsum([math.prod(s.type.shape) for s in self.symbols], dtype=int).tolist()]

    @property
    def size(self) -> int:
        return self.offsets[-1]

    def unpack(self, packed: Variable) -> list[Variable]:
        """Cut the last axis of ``packed`` into the symbols' shapes."""
        offsets, lead = self.offsets, packed.type.shape[:-1]
        return [
            packed[..., start:stop].reshape((*lead, *symbol.type.shape))
            for symbol, start, stop in zip(self.symbols, offsets, offsets[1:], strict=False)
        ]


class Kernel:
    """Writes ``results`` end to end, and adds ``sums`` where their symbols lie in the context.

    With ``lanes``, each number but those of the context is a row of so many, one for each particle.
    An operation that the compiler lacks then raises `NotLowerable`.
    """

    def __init__(
        self,
        inputs: dict[str, Block],
        results: Sequence[Variable],
        sums: dict[Variable, Variable] | None = None,
        *,
        lanes: int = 0,
    ) -> None:
        self._graph: Any = (inputs, list(results), sums or {})
        self._lowered: tuple[str, Schedule] | None = None
        self._loaded: Any = None
        try:
            self._lowered = _lower(inputs, list(results), sums or {}, lanes)
            self._graph = None
        except NotLowerable as lacking:
            if lanes:
                raise
            warnings.warn(
                f"The equations use the operation {lacking}, which calib's own compiler lacks, so "
                "they go through PyTensor's Numba back end. The results are the same, but expect "
                "up to a minute of compiling and solves that are several times slower.",
                CalibWarning,
                stacklevel=2,
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": None}

    def addresses(self) -> tuple[int, int]:
        """Where the code and its memory are in this process."""
        if self._loaded is None:
            if self._lowered is None:
                code, work = _through_numba(*self._graph), np.zeros(1)
                self._loaded = (code.address, work.ctypes.data, code, work)
            else:
                code, work = MachineCode(self._lowered[0]), work_buffer(self._lowered[1])
                self._loaded = (code.address("kernel"), work.ctypes.data, code, work)
        return self._loaded[:2]


def _lower(
    inputs: dict[str, Block], results: list[Variable], sums: dict[Variable, Variable], lanes: int
) -> tuple[str, Schedule]:
    builder = Builder()
    given = {
        symbol: builder.input(pointer, offset, symbol.type.shape)
        for pointer, block in inputs.items()
        for symbol, offset in zip(block.symbols, block.offsets, strict=False)
    }
    views = Translator(builder, python_calls=False).views([*results, *sums.values()], given)
    if lanes:
        wide = Lanes(builder, lanes, ("state", "cotangent"))
        builder, views = wide.b, wide.views(views)
    outputs, offset = [], 0
    for view in views[: len(results)]:
        outputs.append((view, Access("result", offset)))
        offset += math.prod(view.shape)
    context = dict(zip(inputs["context"].symbols, inputs["context"].offsets, strict=False))
    for symbol, view in zip(sums, views[len(results) :], strict=True):
        so_far = builder.input("sums", context[symbol], view.shape)
        outputs.append((builder.map("add", so_far, view), Access("sums", context[symbol])))
    plan = schedule(builder, outputs, 0)
    loops = [step for step in plan.steps if isinstance(step, Loop)]
    plan.steps = []
    return emit.module({"kernel": loops}, POINTERS, _WIDTH), plan


def pack(values: Sequence[Any]) -> Variable:
    """Values end to end, as a vector of doubles."""
    pieces = [pt.as_tensor_variable(value).astype("float64").ravel() for value in values]
    return pt.concatenate(pieces) if pieces else pt.zeros(0, dtype="float64")


def _through_numba(
    inputs: dict[str, Block], results: list[Variable], sums: dict[Variable, Variable]
) -> Any:
    import numba

    blocks = [inputs.get(pointer, Block()) for pointer in POINTERS[:3]]
    vectors = [pt.tensor(dtype="float64", shape=(block.size,)) for block in blocks]
    unpacked = {
        symbol: value
        for block, vector in zip(blocks, vectors, strict=True)
        for symbol, value in zip(block.symbols, block.unpack(vector), strict=True)
    }
    added = [sums.get(s, pt.zeros(s.type.shape)) for s in blocks[1].symbols] if sums else []
    outputs = graph_replace([pack(results), pack(added)], unpacked, strict=False)
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(vectors, outputs, mode="NUMBA", on_unused_input="ignore")
    jitted = function.vm.jit_fn
    n_state, n_context, n_cotangent = (block.size for block in blocks)
    n_result = function(*(np.ones(block.size) for block in blocks))[0].size

    def kernel(state: Any, context: Any, cotangent: Any, result: Any, total: Any, _: Any) -> None:
        # An exception cannot leave this function. It leaves NaN instead, and the solve fails.
        for i in range(n_result):
            result[i] = np.nan
        values, increments = jitted(
            numba.carray(state, n_state),
            numba.carray(context, n_context),
            numba.carray(cotangent, n_cotangent),
        )
        for i in range(n_result):
            result[i] = values[i]
        for i in range(increments.size):
            total[i] += increments[i]

    pointer = numba.types.CPointer(numba.float64)
    return numba.cfunc(numba.void(*[pointer] * len(POINTERS)))(kernel)
