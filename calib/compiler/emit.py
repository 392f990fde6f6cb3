"""Loops to LLVM IR.

Vectors are written out here instead of being left to LLVM's vectoriser. That keeps compiling
quick, and fixes the order of every sum.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from calib.compiler.arithmetic import INTRINSICS, LIBM, SCIPY
from calib.compiler.schedule import Access, Instruction, Loop

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "neq": "une"}
_IDENTITY = {"add": 0.0, "mul": 1.0, "max": -float("inf"), "min": float("inf")}
_REGISTER = 4  # Doubles in a vector register, as far as the choice of loop order goes.
_LOOPS_PER_FUNCTION = 150  # LLVM's time grows faster than the size of a function.


def module(entries: Mapping[str, Sequence[Loop]], pointers: Sequence[str], width: int) -> str:
    """A function for each entry, which takes ``pointers`` that must not overlap and returns 0."""
    declarations: set[str] = set()
    parameters = ", ".join(f"ptr noalias %{pointer}" for pointer in pointers)
    functions = []
    for name, loops in entries.items():
        calls = []
        for start in range(0, len(loops), _LOOPS_PER_FUNCTION):
            writer = _LoopWriter(declarations, width)
            for loop in loops[start : start + _LOOPS_PER_FUNCTION]:
                writer.loop(_merge_axes(loop))
            head = f"define internal void @{name}.{start}({parameters}) noinline nounwind {{"
            functions += [head, "entry:", *writer.slots, *writer.lines, "ret void", "}"]
            calls.append(f"call void @{name}.{start}({parameters})")
        functions += [f"define i64 @{name}({parameters}) nounwind {{", *calls, "ret i64 0", "}"]
    return "\n".join([*sorted(declarations), *functions])


def _accesses(loop: Loop) -> list[Access]:
    return [loop.target, *(step.access for step in loop.body if step.access)]


def _merge_axes(loop: Loop) -> Loop:
    """Make one long axis of any two that every access runs through without a gap."""
    accesses = _accesses(loop)
    lengths = dict(enumerate(loop.shape))
    merged = loop.position is None  # Writes to computed positions keep their order.
    while merged:
        merged = False
        for outer, inner in ((a, b) for a in lengths for b in lengths if a != b):
            if all(a.strides[outer] == a.strides[inner] * lengths[inner] for a in accesses):
                lengths[inner] *= lengths.pop(outer)
                merged = True
                break

    def shorten(access: Access) -> Access:
        return access._replace(strides=tuple(access.strides[axis] for axis in lengths))

    body = [s._replace(access=shorten(s.access)) if s.access else s for s in loop.body]
    return replace(loop, shape=tuple(lengths.values()), target=shorten(loop.target), body=body)


def _vector_axis(loop: Loop) -> int | None:
    """The axis that is cheapest, per value, to run through in vectors."""
    one_at_a_time = {"gather", *LIBM, *SCIPY}
    if loop.position is not None or any(step.function in one_at_a_time for step in loop.body):
        return None

    def cost(axis: int) -> float:
        length = loop.shape[axis]
        scattered = sum(access.strides[axis] not in (0, 1) for access in _accesses(loop))
        final_sum = 6 / length if loop.target.strides[axis] == 0 else 0
        return scattered + (len(loop.body) + 1) / min(length, _REGISTER) + final_sum + 1 / length

    return min(range(len(loop.shape)), key=cost, default=None)


def _type(lanes: int, element: str = "double") -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _literal(value: float, lanes: int) -> str:
    bits = "0x" + struct.pack(">d", value).hex()
    return bits if lanes == 1 else "<" + ", ".join([f"double {bits}"] * lanes) + ">"


class _LoopWriter:
    """Writes the body of one function."""

    def __init__(self, declarations: set[str], width: int) -> None:
        self.declarations = declarations
        self.width = width
        self.slots: list[str] = []
        self.lines: list[str] = []
        self.block = "entry"
        self.count = 0
        self.counters: dict[int, str] = {}
        self.vector: int | None = None

    def _name(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def _put(self, text: str) -> str:
        name = "%" + self._name()
        self.lines.append(f"{name} = {text}")
        return name

    def _repeat(
        self, axis: int, start: int, stop: int, step: int, inside: Callable[[], None]
    ) -> None:
        if stop - start == step:
            self.counters[axis] = str(start)
            inside()
            return
        label = self._name()
        self.counters[axis] = f"%{label}.i"
        self.lines += [
            f"br label %{label}",
            f"{label}:",
            f"%{label}.i = phi i64 [{start}, %{self.block}], [%{label}.next, %{label}.latch]",
        ]
        self.block = label
        inside()
        self.lines += [
            f"br label %{label}.latch",
            f"{label}.latch:",
            f"%{label}.next = add nuw nsw i64 %{label}.i, {step}",
            f"%{label}.more = icmp ult i64 %{label}.next, {stop}",
            f"br i1 %{label}.more, label %{label}, label %{label}.done",
            f"{label}.done:",
        ]
        self.block = f"{label}.done"

    def _nest(self, loop: Loop, axes: Sequence[int], inside: Callable[[], None]) -> None:
        if axes:
            self._repeat(
                axes[0], 0, loop.shape[axes[0]], 1, partial(self._nest, loop, axes[1:], inside)
            )
        else:
            inside()

    def _runs(self, length: int) -> list[tuple[int, int, int]]:
        """Cover an axis with (start, stop, lanes): wide vectors first, narrower ones after."""
        runs, start, lanes = [], 0, self.width
        while start < length:
            stop = start + (length - start) // lanes * lanes
            if stop > start:
                runs.append((start, stop, lanes))
            start, lanes = stop, lanes // 2
        return runs

    def loop(self, loop: Loop) -> None:
        self.vector = _vector_axis(loop)
        self.counters = {}
        others = [axis for axis in range(len(loop.shape)) if axis != self.vector]
        reduced = [axis for axis in others if loop.combine and loop.target.strides[axis] == 0]
        kept = [axis for axis in others if axis not in reduced]
        if loop.position is None:
            kept.sort(key=lambda axis: -abs(loop.target.strides[axis]))
        self._nest(loop, kept, partial(self._innermost, loop, reduced))

    def _innermost(self, loop: Loop, reduced: list[int]) -> None:
        axis = self.vector
        if axis is None:
            self._write(loop, reduced, 1)
        elif loop.target.strides[axis] != 0:
            for start, stop, lanes in self._runs(loop.shape[axis]):
                self._repeat(axis, start, stop, lanes, partial(self._write, loop, reduced, lanes))
        else:
            assert loop.combine
            parts = []
            for run in self._runs(loop.shape[axis]):
                parts.append(self._across(loop.combine, self._total(loop, reduced, *run), run[2]))
            for part in parts[1:]:
                parts[0] = self._function(loop.combine, [parts[0], part], 1)
            self._store(parts[0], self._address(loop.target), 1, 1)

    def _write(self, loop: Loop, reduced: list[int], lanes: int) -> None:
        position = None
        if loop.combine:
            value = self._total(loop, reduced, None, None, lanes)
        else:
            values = self._body(loop, lanes)
            value = values[loop.value]
            position = None if loop.position is None else values[loop.position]
        address, stride = self._address(loop.target, position), self._stride(loop.target)
        if loop.adds:
            value = self._function("add", [self._load(address, stride, lanes), value], lanes)
        self._store(value, address, stride, lanes)

    def _total(
        self, loop: Loop, reduced: list[int], start: int | None, stop: int | None, lanes: int
    ) -> str:
        """Reduce over ``reduced`` and, if given, a stretch of the vector axis, lane by lane."""
        assert loop.combine
        combine, kind, slot = loop.combine, _type(lanes), "%" + self._name()
        self.slots.append(f"{slot} = alloca {kind}")
        self.lines.append(f"store {kind} {_literal(_IDENTITY[combine], lanes)}, ptr {slot}")

        def update() -> None:
            terms = [self._put(f"load {kind}, ptr {slot}"), self._body(loop, lanes)[loop.value]]
            self.lines.append(f"store {kind} {self._function(combine, terms, lanes)}, ptr {slot}")

        if start is None or stop is None or self.vector is None:
            self._nest(loop, reduced, update)
        else:
            self._nest(
                loop, reduced, partial(self._repeat, self.vector, start, stop, lanes, update)
            )
        return self._put(f"load {kind}, ptr {slot}")

    def _across(self, combine: str, vector: str, lanes: int) -> str:
        """Reduce a vector's lanes to one number, half by half."""
        while lanes > 1:
            kind, lanes = _type(lanes), lanes // 2
            halves = []
            for first in (0, lanes):
                picks = ", ".join(f"i32 {first + i}" for i in range(lanes))
                halves.append(
                    self._put(
                        f"shufflevector {kind} {vector}, {kind} poison, <{lanes} x i32> <{picks}>"
                        if lanes > 1
                        else f"extractelement {kind} {vector}, i32 {first}"
                    )
                )
            vector = self._function(combine, halves, lanes)
        return vector

    def _stride(self, access: Access) -> int:
        return 0 if self.vector is None else access.strides[self.vector]

    def _address(self, access: Access, position: str | None = None) -> str:
        index = str(access.offset)
        for axis, stride in enumerate(access.strides):
            if stride:
                step = self._put(f"mul nsw i64 {self.counters[axis]}, {stride}")
                index = self._put(f"add nsw i64 {step}, {index}")
        if position is not None:
            whole_number = self._put(f"fptosi double {position} to i64")
            index = self._put(f"add i64 {whole_number}, {index}")
        return self._put(f"getelementptr inbounds double, ptr %{access.pointer}, i64 {index}")

    def _load(self, address: str, stride: int, lanes: int) -> str:
        kind = _type(lanes)
        if lanes == 1 or stride == 1:
            return self._put(f"load {kind}, ptr {address}, align 8")
        vector = "poison"
        for lane in range(lanes if stride else 1):
            place = self._put(f"getelementptr double, ptr {address}, i64 {lane * stride}")
            value = self._load(place, 1, 1)
            vector = self._put(f"insertelement {kind} {vector}, double {value}, i32 {lane}")
        if stride:
            return vector
        return self._put(
            f"shufflevector {kind} {vector}, {kind} poison, <{lanes} x i32> zeroinitializer"
        )

    def _store(self, value: str, address: str, stride: int, lanes: int) -> None:
        if lanes == 1 or stride == 1:
            self.lines.append(f"store {_type(lanes)} {value}, ptr {address}, align 8")
            return
        for lane in range(lanes):
            place = self._put(f"getelementptr double, ptr {address}, i64 {lane * stride}")
            self._store(
                self._put(f"extractelement {_type(lanes)} {value}, i32 {lane}"), place, 1, 1
            )

    def _body(self, loop: Loop, lanes: int) -> list[str]:
        values: list[str] = []
        for step in loop.body:
            values.append(self._instruction(step, [values[i] for i in step.operands], lanes))
        return values

    def _instruction(self, step: Instruction, operands: list[str], lanes: int) -> str:
        if step.access:
            address = self._address(step.access, *operands)
            return self._load(address, self._stride(step.access), lanes)
        if step.function == "literal":
            return _literal(step.literal, lanes)
        return self._function(step.function, operands, lanes)

    def _function(self, name: str, operands: list[str], lanes: int) -> str:
        kind, truth = _type(lanes), _type(lanes, "i1")
        x, y = operands[0], operands[-1]
        if name in _BINARY:
            return self._put(f"{_BINARY[name]} contract {kind} {x}, {y}")
        if name == "neg":
            return self._put(f"fneg {kind} {x}")
        if name in _COMPARISONS:
            holds = self._put(f"fcmp {_COMPARISONS[name]} {kind} {x}, {y}")
            one, zero = _literal(1, lanes), _literal(0, lanes)
            return self._put(f"select {truth} {holds}, {kind} {one}, {kind} {zero}")
        if name == "select":
            holds = self._put(f"fcmp une {kind} {x}, {_literal(0, lanes)}")
            return self._put(f"select {truth} {holds}, {kind} {operands[1]}, {kind} {y}")
        if name in ("max", "min"):  # As in NumPy, a NaN on either side wins.
            beats = self._put(f"fcmp {'ogt' if name == 'max' else 'olt'} {kind} {x}, {y}")
            missing = self._put(f"fcmp uno {kind} {x}, {x}")
            wins = self._put(f"or {truth} {beats}, {missing}")
            return self._put(f"select {truth} {wins}, {kind} {x}, {kind} {y}")
        if name in ("power_of_two", "binary_exponent"):
            return self._exponent_bits(name, x, lanes)
        kinds = [kind] * len(operands)
        if name in INTRINSICS:
            symbol = f"llvm.{INTRINSICS[name]}.{'f64' if lanes == 1 else f'v{lanes}f64'}"
        elif name in LIBM:
            symbol = LIBM[name]
        else:  # Cython's functions take one more argument, which they ignore.
            symbol, kinds, operands = f"calib_{name}", [*kinds, "i32"], [*operands, "0"]
        self.declarations.add(f"declare {kind} @{symbol}({', '.join(kinds)}) nounwind")
        arguments = ", ".join(f"{k} {operand}" for k, operand in zip(kinds, operands, strict=True))
        return self._put(f"call {kind} @{symbol}({arguments})")

    def _exponent_bits(self, name: str, x: str, lanes: int) -> str:
        """2 ** x for a whole number, or the floor of log2(x) for a positive one.

        Adding 2 ** 52 puts a whole number into a double's lowest bits, with no slow conversion.
        """
        kind, bits, bias = _type(lanes), _type(lanes, "i64"), _literal(2.0**52 + 1023, lanes)
        by = "52" if lanes == 1 else "<" + ", ".join(["i64 52"] * lanes) + ">"
        if name == "power_of_two":
            low = self._put(f"bitcast {kind} {self._put(f'fadd {kind} {x}, {bias}')} to {bits}")
            return self._put(f"bitcast {bits} {self._put(f'shl {bits} {low}, {by}')} to {kind}")
        low = self._put(f"lshr {bits} {self._put(f'bitcast {kind} {x} to {bits}')}, {by}")
        high = self._put(f"bitcast {kind} {_literal(2.0**52, lanes)} to {bits}")
        biased = self._put(f"bitcast {bits} {self._put(f'or {bits} {low}, {high}')} to {kind}")
        return self._put(f"fsub {kind} {biased}, {bias}")
