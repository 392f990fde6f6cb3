"""The errors and warnings that calib raises on purpose."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import SupportsInt


class CalibError(ValueError):
    """The input is at fault. The message names the cause and the remedy."""


class ModelError(CalibError):
    """A mistake in a model, its priors or its parameter values."""


class NoGradient(ModelError, NotImplementedError):
    """The gradient would be wrong. PyMC takes this as a reason to choose another step method."""


class DataError(CalibError):
    """A mistake in observations or input files."""


class SolverError(CalibError):
    """The equations could not be solved to the accuracy asked for."""


class Interrupted(RuntimeError):
    """The machine is at fault, as with a full disk or a dead worker. The work can be resumed."""


class CalibWarning(UserWarning):
    """Something may be wrong. calib carried on, but check the result before you use it."""


def warn(messages: Iterable[str], stacklevel: int = 2) -> None:
    """Each as a `CalibWarning`. By default, at the line that called the caller."""
    for message in messages:
        warnings.warn(message, CalibWarning, stacklevel=stacklevel + 1)


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that ``name`` is not one of ``known``, and suggest the nearest."""
    choices = [str(choice) for choice in known]
    near = [choice for choice in choices if choice.casefold() == str(name).casefold()]
    near = near or get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return f"Unknown {kind} {str(name)!r}.{hint} Known: {listing(choices)}."


def require_count(name: str, value: object, least: int) -> None:
    """None passes, as a setting that is left to calib."""
    if value is not None and (not isinstance(value, Integral) or int(value) < least):
        raise ModelError(f"{name} is {value!r}. Give a whole number, {least} or more.")
