"""Hand-written loops as machine code that other machine code can call.

Numba compiles them once for each installation. After that only their object code is loaded, which
spares every process the second that Numba takes to start.
"""

import ctypes
import hashlib
import os
import struct
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from calib.compiler.jit import MachineCode
from calib.support.cache import cache_folder

# Compiled code works in memory that all of a process's threads share, so they take turns.
EXCLUSIVE = threading.RLock()
# Nothing allocates, so counting references would only double a small model's time.
NUMBA_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "_nrt": False,
    "forceinline": True,  # Passing arrays to a function takes as long as a small model's rates.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_RAISED: list[BaseException] = []  # By Python that machine code called, until that has returned.


def compiled(function: Callable[..., Any]) -> Any:
    """A function for a `Routine` to call. It cannot allocate, raise, or be called from Python."""
    return numba.njit(**NUMBA_OPTIONS)(function)


class Native:
    """Machine code with its arguments in place. Call it in Python, or `invoke` it in a routine.

    ``owners`` keep the code and its memory alive.
    """

    def __init__(self, code: int = 0, data: int = 0, owners: Any = None) -> None:
        self.cell = np.zeros(2, np.int64)
        self._aim(code, data, owners)

    def _aim(self, code: int, data: int, owners: Any) -> None:
        self._code, self._data, self._owners = _ENTRY(code), data, owners
        self.cell[:] = code, data

    def become(self, other: "Native") -> None:
        """Also for the routines that were bound to this one."""
        self._aim(int(other.cell[0]), int(other.cell[1]), other)

    def __call__(self) -> None:
        if self._code(self._data):
            # Only Ctrl-C can stop Python before it has noted why.
            raise _RAISED.pop() if _RAISED else KeyboardInterrupt


@intrinsic
def invoke(context: Any, native: Any) -> Any:
    """Runs a `Native`. Unless that gives 0, Python has raised: return 1 at once."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_cell(target, builder, signature.args[0], values[0], ir.IntType(64))

    return numba.int64(native), generate


def call_cell(target: Any, builder: Any, kind: Any, value: Any, result: Any) -> Any:
    """For intrinsics: a call of the code in a `Native` on its data."""
    cell, word = target.make_array(kind)(target, builder, value).data, ir.IntType(64)
    code, data = (builder.load(builder.gep(cell, [word(i)])) for i in range(2))
    function = ir.FunctionType(result, [word.as_pointer()]).as_pointer()
    return builder.call(
        builder.inttoptr(code, function), [builder.inttoptr(data, word.as_pointer())]
    )


class Routine:
    """Decorates a function that returns 0, or 1 if an `invoke` did.

    Its arguments are numbers, C-ordered arrays, `Native` objects and named tuples of those.
    """

    def __init__(self, function: Callable[..., int]) -> None:
        self._function = function
        self._loaded: dict[Hashable, tuple[int, MachineCode]] = {}

    def bind(self, *arguments: Any) -> Native:
        words: list[int] = []
        kinds = tuple(_flatten(argument, words) for argument in arguments)
        if kinds not in self._loaded:
            sources = sorted(_sources([Routine, self._function, *_classes(kinds)], set()))
            name = f"{self._function.__module__}.{self._function.__qualname__}"
            code = MachineCode(
                repr((name, kinds, sources, numba.__version__)),
                lambda: _lower(self._function, kinds, len(words)),
                _folders(),
            )
            self._loaded[kinds] = code.address("entry"), code
        packed = np.array(words, np.int64)
        return Native(self._loaded[kinds][0], packed.ctypes.data, (packed, arguments))


def _flatten(value: Any, words: list[int]) -> Hashable:
    """Adds the value's words in the order in which Numba passes them, and describes its type."""
    value = value.cell if isinstance(value, Native) else value
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        words += [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
        return value.dtype.name, value.ndim
    if isinstance(value, tuple):
        return type(value), tuple(_flatten(item, words) for item in value)
    is_real = isinstance(value, float)
    words.append(struct.unpack("q", struct.pack("d", value))[0] if is_real else int(value))
    return "float64" if is_real else "int64"


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, str):
        return getattr(numba, kind)
    if isinstance(kind[0], str):
        return numba.types.Array(getattr(numba, kind[0]), kind[1], "C")
    return numba.types.BaseTuple.from_types(list(map(_numba_type, kind[1])), kind[0])


def _classes(kinds: Iterable[Any]) -> list[type]:
    tuples = [kind for kind in kinds if isinstance(kind[0], type)]
    return [cls for own, items in tuples for cls in (own, *_classes(items))]


def _sources(parts: Iterable[Any], seen: set[int]) -> set[str]:
    """Hashes of the files of these functions and classes and of all that they name; and the
    numbers that they name."""
    found = set()
    for part in parts:
        part = getattr(part, "py_func", getattr(part, "__func__", part))
        home = sys.modules.get(getattr(part, "__module__", ""))
        if id(part) in seen or not callable(part) or not getattr(home, "__file__", None):
            continue
        seen.add(id(part))
        assert home and home.__file__
        if home.__name__.partition(".")[0] in ("numba", "numpy", *sys.stdlib_module_names):
            continue
        found.add(hashlib.sha256(Path(home.__file__).read_bytes()).hexdigest())
        if isinstance(part, type):
            methods = [m.__func__ for m in vars(part).values() if isinstance(m, staticmethod)]
            found |= _sources(methods, seen)
        elif hasattr(part, "__code__"):
            named = {n: vars(home)[n] for n in part.__code__.co_names if n in vars(home)}
            found |= {f"{n}={v}" for n, v in named.items() if isinstance(v, int | float)}
            found |= _sources(named.values(), seen)
    return found


def _folders() -> list[Path]:
    """Where Numba would keep the code, since it belongs to the installation and not to a model."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    beside = Path(__file__).parent / "__pycache__"
    return [Path(chosen) / "calib" if chosen else beside, cache_folder("compiled")]


def _lower(function: Callable[..., int], kinds: Sequence[Any], count: int) -> str:
    """Numba's LLVM IR, with an entry that takes the arguments from an array of words."""
    dispatcher = compiled(function)
    dispatcher.compile(numba.int64(*map(_numba_type, kinds)))
    (result,) = dispatcher.overloads.values()
    source, name = result.library.get_llvm_str(), result.fndesc.llvm_func_name
    module = llvm.parse_assembly(source)
    # Numba's functions first take the places for their result and for an exception.
    types = [str(argument.type) for argument in module.get_function(name).arguments][2:]
    outside = [f.name for f in module.functions if f.is_declaration]
    if len(types) != count or any(n.startswith(("numba_", "NRT_", "Py")) for n in outside):
        raise RuntimeError(f"Numba {numba.__version__} made {function} in a way that calib lacks.")
    lines = ["define i64 @entry(ptr %words) {", "%result = alloca i64", "%raised = alloca ptr"]
    for i, kind in enumerate(types):
        lines.append(f"%at{i} = getelementptr i64, ptr %words, i64 {i}")
        lines.append(f"%word{i} = load {kind}, ptr %at{i}")
    words = "".join(f", {kind} %word{i}" for i, kind in enumerate(types))
    lines += [
        "store i64 1, ptr %result",
        f'%status = call i32 @"{name}"(ptr %result, ptr %raised{words})',
        "%outcome = load i64, ptr %result",
        "ret i64 %outcome",
        "}",
    ]
    return "\n".join([source, *lines])


@Routine
def _each(cells: np.ndarray) -> int:
    for i in range(len(cells)):
        if invoke(cells[i]):
            return 1
    return 0


def in_turn(steps: Sequence[Native]) -> Native:
    cells = np.array([step.cell for step in steps], np.int64).reshape(-1, 2)
    bound = _each.bind(cells)
    return Native(int(bound.cell[0]), int(bound.cell[1]), (bound, list(steps)))


@Routine
def _until_done(callback: Any, unfinished: np.ndarray) -> int:
    unfinished[0] = 1
    invoke(callback)
    return unfinished[0]


def from_python(function: Callable[[], Any]) -> Native:
    """Whatever the function raises comes out of the outermost `Native`."""
    unfinished = np.zeros(1, np.int64)

    def call(_: Any) -> int:
        try:
            function()
            unfinished[0] = 0
        except BaseException as error:
            _RAISED.append(error)
        return 0

    callback = _ENTRY(call)
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    return _until_done.bind(Native(address, 0, callback), unfinished)


@compiled
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Numba's assignment of slices would need an allocator, in case they overlap."""
    for i in range(source.size):
        target[i] = source[i]


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def add_scaled(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    for i in range(total.size):
        total[i] += factor * term[i]
