"""LLVM IR to machine code in this process, by way of a cache on disk."""

import ctypes
import hashlib
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from calib.compiler.arithmetic import LIBM, SCIPY
from calib.compiler.schedule import ALIGNMENT, Schedule
from calib.support.cache import cache_folder

_DIGEST = hashlib.sha256().digest_size


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = int(np.prod(shape))
    spare = np.zeros(size + ALIGNMENT)
    start = -(spare.ctypes.data // spare.itemsize) % ALIGNMENT
    return spare[start : start + size].reshape(shape)


def work_buffer(plan: Schedule) -> np.ndarray:
    """The memory that a schedule runs in, with its constants in place."""
    work = aligned_zeros(plan.work_size)
    for offset, values in plan.constants:
        work[offset : offset + values.size] = values
    return work


def _register_special_functions() -> None:
    from scipy.special import cython_special

    capsule = (ctypes.py_object,)
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, *capsule)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, *capsule, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    exported = cython_special.__pyx_capi__
    for name, count in SCIPY.items():
        signature = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
        for variant in (name, *(f"__pyx_fuse_{i}{name}" for i in range(3))):
            if variant in exported and name_of(exported[variant]) == signature:
                llvm.add_symbol(f"calib_{name}", address_of(exported[variant], signature))
                break
        else:
            raise ImportError(f"This version of SciPy does not export {name} for doubles.")


def _register_c_functions(library: ctypes.CDLL) -> None:
    for name in LIBM.values():
        llvm.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)


@cache
def _processor() -> tuple[str, str, str]:
    """All that the code is made for. Windows and its Linux subsystem may share one cache."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    _register_special_functions()
    if sys.platform == "win32":
        # A process has several C libraries there. Left to search, LLVM might give a worker another
        # than its parent's, and so other last digits.
        _register_c_functions(ctypes.CDLL("ucrtbase"))
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on some ARM systems. The name implies enough.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def _compile(source: str) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def _object_code(key: str, source: Callable[[], str], folders: Sequence[Path]) -> bytes:
    """A damaged cache entry is compiled again, and a cache that cannot be written is skipped."""
    name = hashlib.sha256(repr((llvmlite.__version__, _processor(), key)).encode()).hexdigest()
    for folder in folders:
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
    code = _compile(source())
    for folder in folders:
        draft = folder / uuid.uuid4().hex
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)
            break
        with suppress(OSError):  # Windows does not replace a file that another worker is reading.
            draft.unlink()
    return code


class MachineCode:
    """A loaded module. Its addresses are valid while this object lives, in this process only.

    ``key`` is its LLVM IR, or else stands for that which ``source`` makes.
    """

    def __init__(
        self, key: str, source: Callable[[], str] | None = None, folders: Sequence[Path] = ()
    ) -> None:
        code = _object_code(key, source or (lambda: key), folders or [cache_folder("compiled")])
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)
