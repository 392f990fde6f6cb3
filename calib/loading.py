"""Finds a study by name or path, and builds it with a variant and options."""

import hashlib
import importlib
import inspect
import pkgutil
import typing
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from calib.definition import DataView, note_origin
from calib.errors import CalibWarning, ModelError, listing, unknown
from calib.study import Study
from calib.support.usercode import defined_in

if TYPE_CHECKING:
    from calib.studyfile.building import StudyFile

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Setting(NamedTuple):
    """A keyword of a ``study`` function. A ``Literal`` annotation lists its choices."""

    default: Any
    kind: Any
    choices: tuple[Any, ...]

    def read(self, label: str, value: Any) -> Any:
        """A value from Python, or text from the command line, as the function wants it."""
        if self.choices:
            for choice in self.choices:
                if value == choice or str(value) == str(choice):
                    return choice
            raise ModelError(unknown(label, value, self.choices))
        if not isinstance(value, str) or self.kind not in (bool, int, float):
            return value
        try:
            return _TRUTH[value.lower()] if self.kind is bool else self.kind(value)
        except (KeyError, ValueError):
            need = {bool: "true or false", int: "a whole number", float: "a number"}[self.kind]
            raise ModelError(f"The {label} is {value!r}. Give {need}.") from None


def bundled() -> list[str]:
    models = importlib.import_module("calib.models")
    return sorted(
        module.name for module in pkgutil.iter_modules(models.__path__) if module.name != "starter"
    )


def builder(name: str) -> Callable[..., Study]:
    return importlib.import_module(f"calib.models.{name}").study


def settings_of(build: Callable[..., Study]) -> dict[str, Setting]:
    hints, settings = typing.get_type_hints(build), {}
    for name, keyword in inspect.signature(build).parameters.items():
        if keyword.kind not in (keyword.VAR_KEYWORD, keyword.VAR_POSITIONAL):
            kind = hints.get(name, type(keyword.default))
            choices = typing.get_args(kind) if typing.get_origin(kind) is Literal else ()
            settings[name] = Setting(keyword.default, kind, choices)
    return settings


def load(study: str | PathLike[str], /, variant: str | None = None, **options: Any) -> Study:
    """A bundled study, or the one in a study file, in a folder's ``study.toml`` or in Python.

    A study file's options replace keys of its [model] table. A Python file defines ``study``: a
    `Study`, or a function that returns one. The function's keyword ``variant`` chooses among
    candidate structures, and its other keywords are the options.
    """
    return load_view(study, variant, options, DataView())


def load_view(
    study: str | PathLike[str], variant: str | None, options: dict[str, Any], view: DataView
) -> Study:
    if written := _study_file(study):
        return written.study(variant, options, view)
    if view != DataView():
        raise ModelError("Only a study file can be read for a day or a location. Leave that out.")
    with _found(study) as (build, name):
        loaded = _build(build, name, variant, options)
    if name != study:
        path = Path(study)
        note_origin(loaded, {path.name: hashlib.sha256(path.read_bytes()).hexdigest()})
    return loaded


def variants(study: str) -> list[str]:
    if written := _study_file(study):
        if not written.variants:
            raise ModelError(f"{written.name} lists no variants. Add a [variants.NAME] table.")
        return written.variants
    with _found(study) as (build, name):
        setting = settings_of(build).get("variant")
        if not (setting and setting.choices):
            raise ModelError(
                f"{name} lists no variants. Its function `study` needs an argument such as "
                "variant: Literal['a', 'b'] = 'a'."
            )
        return [str(choice) for choice in setting.choices]


def _study_file(study: str | PathLike[str]) -> "StudyFile | None":
    path = Path(study)
    if isinstance(study, str) and study in bundled():
        if (path / "study.toml").is_file():
            message = f"This is the bundled study {study!r}. For the folder here, write ./{study}."
            warnings.warn(message, CalibWarning, stacklevel=3)
        return None
    if not (path.is_dir() or path.suffix.lower() == ".toml"):
        return None
    from calib.studyfile.building import StudyFile

    return StudyFile(path / "study.toml" if path.is_dir() else path)


@contextmanager
def _found(study: str | PathLike[str]) -> Iterator[tuple[Callable[..., Study], str]]:
    """The function that builds a study, and its name. Errors get the line of the user's file."""
    if isinstance(study, str) and study in bundled():
        yield builder(study), study
        return
    path = Path(study)
    if path.suffix != ".py":
        raise ModelError(
            f"{unknown('study', study, bundled())} A study of your own is a .toml or .py file."
        )
    if not path.is_file():
        raise ModelError(f"There is no file {path}. Check the path.")
    with defined_in(path, "study", Study) as build:
        yield build, path.stem


def _build(
    build: Callable[..., Study], name: str, variant: str | None, given: dict[str, Any]
) -> Study:
    settings = settings_of(build)
    for key in given:
        if key not in settings:
            raise ModelError(
                f"{name}: {unknown('option', key, [k for k in settings if k != 'variant'])}"
            )
    if variant is not None and "variant" not in settings:
        raise ModelError(f"{name} has no variants. Leave out the variant {variant!r}.")
    given = given if variant is None else {**given, "variant": variant}
    missing = [
        k for k, s in settings.items() if s.default is inspect.Parameter.empty and k not in given
    ]
    if missing:
        raise ModelError(f"{name} needs a value for {listing(missing)}. Give it as an option.")
    values = {
        key: setting.read(
            key if key == "variant" else f"value of {key}", given.get(key, setting.default)
        )
        for key, setting in settings.items()
    }
    study = build(**values)
    if not isinstance(study, Study):
        raise ModelError(
            f"The function `study` of {name} returned {study!r}. Return a calib.Study."
        )
    study.name = name if study.name == "study" else study.name
    study.variant = values.pop("variant", None)
    study.options = values
    return study
