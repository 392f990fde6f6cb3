"""PyTensor's scalar operations, in terms of the few functions that `emit` knows."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from calib.compiler.ir import Builder, View

# Function name -> LLVM intrinsic, which takes vectors.
INTRINSICS = {
    "abs": "fabs",
    "ceil": "ceil",
    "floor": "floor",
    "roundhalfawayfromzero": "round",
    "roundhalftoeven": "rint",
    "sqrt": "sqrt",
    "trunc": "trunc",
}
# Function name -> its name in the C library.
LIBM = {
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "gamma": "tgamma",
    "gammaln": "lgamma",
}
# Functions taken from scipy.special.cython_special, with their number of arguments.
SCIPY = {
    "betainc": 3,
    "erfcinv": 1,
    "erfcx": 1,
    "erfinv": 1,
    "gammainc": 2,
    "gammaincc": 2,
    "psi": 1,
}

Rule = Callable[..., View]


def _power(b: Builder, base: View, exponent: View) -> View:
    n = exponent.literal
    if n in (1, 2, 3, 4):
        shape = np.broadcast_shapes(base.shape, exponent.shape)
        return reduce(lambda x, y: b.map("mul", x, y), [base] * int(n)).broadcast(shape)
    return b.map("pow", base, exponent)


def _softplus(b: Builder, x: View) -> View:
    tail = b.map("log1p", b.map("exp", b.map("neg", b.map("abs", x))))
    return b.map("add", b.map("max", x, 0), tail)


def _log1mexp(b: Builder, x: View) -> View:
    far = b.map("log1p", b.map("neg", b.map("exp", x)))
    near = b.map("log", b.map("neg", b.map("expm1", x)))
    return b.map("select", b.map("lt", x, np.log(0.5)), far, near)


def _floor_divide(b: Builder, x: View, y: View) -> View:
    return b.map("floor", b.map("div", x, y))


def _fold(function: str) -> Rule:
    return lambda b, *terms: reduce(lambda x, y: b.map(function, x, y), terms)


def _plain(function: str) -> Rule:
    return lambda b, *operands: b.map(function, *operands)


_RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in (*INTRINSICS, *LIBM, *SCIPY)},
    **{name: _plain(name) for name in ("sub", "neg", "lt", "le", "eq", "neq")},
    "add": _fold("add"),
    "mul": _fold("mul"),
    "maximum": _fold("max"),
    "minimum": _fold("min"),
    "truediv": _plain("div"),
    "switch": _plain("select"),
    "pow": _power,
    "softplus": _softplus,
    "log1mexp": _log1mexp,
    "intdiv": _floor_divide,
    "identity": lambda b, x: x,
    "second": lambda b, x, y: y.broadcast(np.broadcast_shapes(x.shape, y.shape)),
    "gt": lambda b, x, y: b.map("lt", y, x),
    "ge": lambda b, x, y: b.map("le", y, x),
    "sqr": lambda b, x: b.map("mul", x, x),
    "reciprocal": lambda b, x: b.map("div", 1, x),
    "sigmoid": lambda b, x: b.map("div", 1, b.map("add", 1, b.map("exp", b.map("neg", x)))),
    "sign": lambda b, x: b.map("sub", b.map("lt", 0, x), b.map("lt", x, 0)),
    "clip": lambda b, x, low, high: b.map("min", b.map("max", x, low), high),
    "mod": lambda b, x, y: b.map("sub", x, b.map("mul", _floor_divide(b, x, y), y)),
    "isnan": lambda b, x: b.map("neq", x, x),
    "isinf": lambda b, x: b.map("eq", b.map("abs", x), np.inf),
}
# On integers these are bitwise, which doubles cannot follow.
_LOGIC: dict[str, Rule] = {
    "and": _fold("min"),
    "or": _fold("max"),
    "xor": _plain("neq"),
    "invert": lambda b, x: b.map("eq", x, 0),
}
_CASTS: dict[str, Rule] = {
    "b": lambda b, x: b.map("neq", x, 0),
    "i": _plain("trunc"),
    "u": _plain("trunc"),
    "f": _RULES["identity"],
}


def scalar_name(scalar_op: object) -> str:
    return type(scalar_op).__name__.lower().removeprefix("scalar")


def rule_for(scalar_op: object, dtype: str) -> Rule | None:
    """How to compute a PyTensor scalar operation whose result has ``dtype``, if that is known."""
    if not type(scalar_op).__module__.startswith("pytensor."):
        return None
    name, kind = scalar_name(scalar_op), np.dtype(dtype).kind
    if name == "cast":
        return _CASTS.get(kind)
    if kind == "b" and name in ("add", *_LOGIC):
        return _LOGIC.get(name, _LOGIC["or"])
    return None if kind == "c" else _RULES.get(name)
