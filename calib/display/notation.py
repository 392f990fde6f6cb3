"""Formulas as plain text and as LaTeX. `calib.model.system.formulas` says what a formula is."""

import re
from collections.abc import Mapping
from typing import Any

Formula = list[Any]
# For each operator: how tightly it binds, and its sign in plain text and in LaTeX.
_OPERATORS = {
    "lt": (0, " < ", " < "),
    "le": (0, " <= ", r" \le "),
    "gt": (0, " > ", " > "),
    "ge": (0, " >= ", r" \ge "),
    "eq": (0, " = ", " = "),
    "neq": (0, " != ", r" \ne "),
    "add": (1, " + ", " + "),
    "sub": (1, " - ", " - "),
    "mul": (2, " * ", r" \cdot \allowbreak "),
    "truediv": (2, " / ", r" / \allowbreak "),
}
_LONG_NAME = 16  # In LaTeX, a line may break between the words of a longer one.
_LATEX = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "\n": " ",
}


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def plain(formula: Formula) -> str:
    return _written(formula, False, 0)


def latex(formula: Formula) -> str:
    return _written(formula, True, 0)


def _written(formula: Formula, tex: bool, least: float) -> str:
    """In brackets if it binds less tightly than ``least``."""
    kind, *parts = formula
    comma = r",\allowbreak\ " if tex else ", "

    def word(text: str, command: str = "textrm") -> str:
        pieces = re.split(r"(?<=[_ ])(?=.)", text) if len(text) > _LONG_NAME else [text]
        return (
            r"\allowbreak".join(f"\\{command}{{{latex_text(p)}}}" for p in pieces) if tex else text
        )

    def each(operands: list[Formula]) -> str:
        return comma.join(_written(operand, tex, 0) for operand in operands)

    binding: float = 9
    if kind == "number":
        text = f"{parts[0]:.0f}" if 1e6 <= abs(parts[0]) < 1e12 else f"{parts[0]:.6g}"
        mantissa, _, exponent = text.partition("e")
        if tex and exponent:
            text, binding = rf"{mantissa} \times 10^{{{int(exponent)}}}", 2
        binding = 1 if parts[0] < 0 else binding
    elif kind in ("name", "text"):
        spaced = kind == "name" and not re.fullmatch(r"[\w.]+", parts[0])
        text = word(
            f"'{parts[0]}'" if spaced else parts[0], "textit" if kind == "name" else "textrm"
        )
    elif kind == "list":
        text = f"[{each(parts)}]"
    elif kind == "call":
        text = f"{word(parts[0])}({each(parts[1:])})"
    elif kind == "at":
        base = _written(parts[0], tex, 9)
        text = f"{base}{{}}_{{{word(parts[1])}}}" if tex else f"{base}[{parts[1]}]"
    elif kind == "over":
        sign = {"sum": r"\sum\nolimits", "product": r"\prod\nolimits"}.get(parts[0], word(parts[0]))
        below = (
            f"{sign}_{{{word(parts[1])}}}" if tex else parts[0] + f"[{parts[1]}]" * bool(parts[1])
        )
        text = f"{below}({each(parts[2:])})"
    elif kind == "neg":
        text, binding = "-" + _written(parts[0], tex, 2), 1
    elif kind == "pow":
        base, power = _written(parts[0], tex, 9), _written(parts[1], tex, 0 if tex else 9)
        text, binding = f"{{{base}}}^{{{power}}}" if tex else f"{base}^{power}", 3
    else:
        binding, *signs = _OPERATORS[kind]
        later = binding + 0.5 * (kind not in ("add", "mul"))
        first = binding + 0.5 * (binding == 0)
        text = signs[tex].join(_written(p, tex, later if i else first) for i, p in enumerate(parts))
    return f"({text})" if binding < least else text


def unit_of(methods: Mapping[str, Any]) -> tuple[str, str]:
    """The unit of time, for one and for many."""
    unit = methods.get("calendar", {}).get("unit", "days")
    return (unit.removesuffix("s"), unit) if unit else ("unit of time", "units of time")


def pace_of(flow: Mapping[str, Any]) -> tuple[str, Formula]:
    """Which of the three ways sets a flow's pace, and to what."""
    return next(
        (k, flow["terms"][k]) for k in ("mean_days", "rate", "per_day") if k in flow["terms"]
    )
