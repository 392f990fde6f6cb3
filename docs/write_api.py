"""Writes ``api.md`` from the docstrings: ``python docs/write_api.py``."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import calib

_INTRODUCTION = """# API reference

This is the whole public API, written from the docstrings by `python docs/write_api.py`. Objects
that calib returns, such as `Fit`, are not made by hand.
"""
_RETURNED = {"Allocation", "Backtest", "Check", "Comparison", "Fit", "Forecast", "Observations"}
_RETURNED |= {"Quantity", "Validation"}


def public() -> Iterator[tuple[str, Any]]:
    """Each public name with its object, and after each class its own members."""
    for module in (calib, calib.likelihoods, calib.blocks, calib.data):
        for name in module.__all__:
            found = getattr(module, name)
            yield f"{module.__name__}.{name}", found
            if inspect.isclass(found) and module is not calib.likelihoods:
                for key in (key for key in dir(found) if not key.startswith("_")):
                    member = inspect.getattr_static(found, key)
                    if inspect.isfunction(member) or isinstance(member, property | cached_property):
                        yield f"{module.__name__}.{name}.{key}", member


def signature(name: str, found: Any) -> inspect.Signature | None:
    """Without annotations. None for what users do not call."""
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    if is_error or not callable(found) or name.removeprefix("calib.") in _RETURNED:
        return None
    parameters = inspect.signature(found).parameters.values()
    return inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )


def _markdown(docstring: str) -> str:
    prose, *sections = re.split(r"\n(?:Parameters|Attributes|Raises)\n-+\n", docstring)
    entries = re.findall(r"^(\S.*)\n((?: {4}.*\n?)+)", "\n".join(sections), re.MULTILINE)
    listed = "\n".join(f"- `{key}`: {' '.join(text.split())}" for key, text in entries)
    return "\n\n".join(filter(None, [prose.strip(), listed])).replace("``", "`")


def page() -> str:
    parts = [_INTRODUCTION.strip()]
    for name, found in public():
        is_member = name.split(".")[-2][0].isupper()
        called = signature(name, found) or ""
        shown = ".".join(name.split(".")[-2:]) if is_member else name
        parts.append(f"**`{shown}{called}`**" if is_member else f"## {name}")
        parts += [f"`{name.split('.')[-1]}{called}`"] if called and not is_member else []
        parts.append(_markdown(inspect.cleandoc(found.__doc__ or "")))
    parts += [
        "## The options of every target",
        _markdown(inspect.getdoc(calib.likelihoods.Poisson.__base__) or ""),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
