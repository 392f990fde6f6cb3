"""Arithmetic on vectors of lanes, written out as LLVM instructions for a routine to call.

Numba would turn single precision and 32-bit integers into 64 bits, which halves the lanes in a
register. Nothing here is reordered or fused unasked, so every processor gives the same bits.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 32  # Several registers, whose instructions need not wait for each other.
SINGLE, DOUBLE, BITS = ir.FloatType(), ir.DoubleType(), ir.IntType(32)
_LOG_2 = math.log(2)


def _operator(of_reals: str, of_bits: str = "", swap: bool = False) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        name = of_reals if self.kind in (SINGLE, DOUBLE) else of_bits
        operands = [self.value, self.like(other).value][:: -1 if swap else 1]
        return Vector(self.builder, getattr(self.builder, name)(*operands))

    return method


def _comparison(sign: str) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        b = self.builder
        compare = b.icmp_unsigned if self.kind == BITS else b.fcmp_ordered
        return Vector(b, compare(sign, self.value, self.like(other).value))

    return method


class Vector:
    """Real numbers, unsigned bits or truths. A comparison with NaN is false."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.kind = builder, value, value.type.element

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swap=True)
    __and__, __or__, __xor__ = (_operator("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __invert__(self) -> "Vector":
        return self ^ 1

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def like(self, other: Any) -> "Vector":
        return other if isinstance(other, Vector) else filled(self.builder, self.kind, other)

    def call(self, name: str, *others: Any) -> "Vector":
        """One of LLVM's own functions."""
        b, operands = self.builder, [self.value, *(self.like(x).value for x in others)]
        kind = ir.FunctionType(self.value.type, [x.type for x in operands])
        function = f"llvm.{name}.v{WIDTH}{self.kind.intrinsic_name}"
        return Vector(b, b.call(cgutils.get_or_insert_function(b.module, kind, function), operands))

    def turned(self, how: str, kind: Any) -> "Vector":
        return Vector(
            self.builder, getattr(self.builder, how)(self.value, ir.VectorType(kind, WIDTH))
        )

    @property
    def single(self) -> "Vector":
        """From doubles, or from bits as signed whole numbers."""
        return self.turned("sitofp" if self.kind == BITS else "fptrunc", SINGLE)

    @property
    def double(self) -> "Vector":
        return self.turned("fpext", DOUBLE)

    @property
    def recast(self) -> "Vector":
        """Singles as their bits, or back."""
        return self.turned("bitcast", SINGLE if self.kind == BITS else BITS)

    def where(self, true: Any, false: Any) -> "Vector":
        own = true if isinstance(true, Vector) else false
        chosen = self.builder.select(self.value, own.like(true).value, own.like(false).value)
        return Vector(self.builder, chosen)

    @property
    def mask(self) -> Any:
        """A number with a bit for each truth."""
        return self.builder.bitcast(self.value, ir.IntType(WIDTH))

    def any(self) -> Any:
        return self.builder.icmp_unsigned("!=", self.mask, ir.IntType(WIDTH)(0))


def filled(builder: Any, kind: Any, value: Any) -> Vector:
    """With a Python number, or an LLVM one, in every lane."""
    vector = ir.VectorType(kind, WIDTH)
    if not isinstance(value, ir.Value):
        return Vector(builder, ir.Constant(vector, [value] * WIDTH))
    first = builder.insert_element(ir.Constant(vector, None), value, BITS(0))
    return Vector(builder, builder.shuffle_vector(first, first, filled(builder, BITS, 0).value))


class Place:
    """A vector in memory."""

    def __init__(self, builder: Any, pointer: Any, kind: Any) -> None:
        self.builder = builder
        self.pointer = builder.bitcast(pointer, ir.VectorType(kind, WIDTH).as_pointer())

    @classmethod
    def holding(cls, vector: Vector) -> "Place":
        """A variable, for what a branch or a loop changes."""
        place = cls(
            vector.builder, cgutils.alloca_once(vector.builder, vector.value.type), vector.kind
        )
        place.set(vector)
        return place

    def get(self) -> Vector:
        return Vector(self.builder, self.builder.load(self.pointer, align=4))

    def reciprocal(self) -> Vector:
        """Of a vector whose lanes are all the same."""
        b, vector = self.builder, self.get()
        return vector.like(b.fdiv(vector.kind(1), b.extract_element(vector.value, BITS(0))))

    def set(self, vector: Vector) -> None:
        self.builder.store(vector.value, self.pointer, align=4)


@contextmanager
def if_any(truths: Vector) -> Iterator[None]:
    with truths.builder.if_then(truths.any()):
        yield


@contextmanager
def while_any(truths: Callable[[], Vector], builder: Any, most: int) -> Iterator[None]:
    """For at ``most`` so many rounds."""
    with cgutils.for_range(builder, BITS(most)) as loop:
        with builder.if_then(builder.not_(truths().any())):
            loop.do_break()
        yield


def in_vectors(function: Callable[..., Vector]) -> Any:
    """Decorates a function that returns truths. A routine calls it with a first lane and a tuple,
    and gets their `mask`. Each array becomes the `Place` at that lane, and each number a vector."""

    @intrinsic
    def called(context: Any, first: Any, arguments: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
            given: list[Any] = []
            for kind, value in zip(
                signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True
            ):
                if isinstance(kind, numba.types.Array):
                    pointer = builder.gep(
                        target.make_array(kind)(target, builder, value).data, values[:1]
                    )
                    given.append(Place(builder, pointer, target.get_data_type(kind.dtype)))
                else:
                    given.append(filled(builder, value.type, value))
            return function(*given).mask

        return getattr(numba, f"uint{WIDTH}")(numba.int64, arguments), generate

    called.py_func = function  # So that a change to it is noticed.
    return called


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The constant comes first."""
    total = x.like(float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        total = total.call("fma", x, float(coefficient))
    return total


def exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """Of singles up to zero: exp(x) is the first, a power of two, times one plus the second."""
    x = (x > -87.0).where(x, -87.0)
    shifted = x.call("fma", 1 / _LOG_2, 2.0**23 + 127)
    doublings = shifted - (2.0**23 + 127)
    rest = doublings.call("fma", 2.12194440e-4, doublings.call("fma", -0.693359375, x))
    series = polynomial(rest, [1 / math.factorial(n) for n in range(1, 8)])
    return (shifted.recast << 23).recast, rest * series


def exponential(x: Vector) -> Vector:
    power, rest = exp_parts(x)
    return power.call("fma", rest, power)


def logarithm(x: Vector) -> Vector:
    """Of positive singles."""
    exponent = (
        x.recast + (0x3F800000 - 0x3F3504F3)
    ) & 0x7F800000  # Less that of the root of a half.
    near = (x.recast - exponent + 0x3F800000).recast
    s = (near - 1.0) / (near + 1.0)
    whole = (exponent - 0x3F800000).single * (_LOG_2 / 2**23)
    return s.call("fma", polynomial(s * s, [2, 2 / 3, 2 / 5, 2 / 7]), whole)
