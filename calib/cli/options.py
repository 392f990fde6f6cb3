"""The options that several commands take, each declared once.

A command that is decorated `with_groups` may have an argument whose type is one of the groups here.
The group's fields then become its arguments and flags.
"""

import functools
import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.inference.config import Config
from calib.support.files import check_own_folder, safe
from calib.support.stored_names import STORED


def flag(text: str, metavar: str | None = None, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    own = inspect.signature(command).parameters
    groups = {
        n: p.annotation
        for n, p in own.items()
        if isinstance(p.annotation, type) and issubclass(p.annotation, Group)
    }
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        made = {
            n: group(**{key: given.pop(key) for key in flags[n]}) for n, group in groups.items()
        }
        command(**given, **made)

    parameters = [
        p.replace(kind=p.KEYWORD_ONLY)
        for name in own
        for p in (flags[name].values() if name in flags else [own[name]])
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


class Group:
    """Options that go together."""


RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
StudyOption = Annotated[
    list[str] | None, flag("A setting of the study. Repeatable.", "KEY=VALUE", "--option")
]
Overwrite = Annotated[bool, flag("Replace earlier results in the folder.", None, "--overwrite")]
Cores = Annotated[
    int | None, flag("How many processes to use. By default, as many as the work can keep busy.")
]
Scheduler = Annotated[str | None, flag("A Dask scheduler, whose workers do the work.", "ADDRESS")]


@dataclass
class StudyChoice(Group):
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="A bundled study (see `calib list`), a .toml or .py file, or a study's folder.",
        ),
    ]
    variant: Annotated[str | None, flag("One of the study's candidate models.", "NAME")] = None
    option: StudyOption = None

    def load(self, variant: str | None = None) -> "calib.Study":
        return calib.load(self.study, self.variant if variant is None else variant, **self._given())

    def _given(self) -> dict[str, Any]:
        given = pairs(self.option, "--option")
        if "variant" in given:
            raise calib.CalibError("The variant is not an option. Use --variant NAME.")
        return given

    def _load(self, variant: str | None, as_of: str | None, location: str | None) -> "calib.Study":
        from calib.definition import DataView
        from calib.loading import load_view
        from calib.model.symbols.calendar import as_date

        view = DataView(None if as_of is None else as_date(as_of, "--as-of"), location)
        return load_view(
            self.study, self.variant if variant is None else variant, self._given(), view
        )

    def names(self) -> list[Any]:
        """The variants that are asked for, where --variant may be "all"."""
        from calib.loading import variants

        if self.variant != "all":
            return [self.variant]
        names = variants(self.study)
        for one, other in itertools.combinations(names, 2):
            if safe(one).casefold() == safe(other).casefold():  # As Windows and macOS see them.
                raise calib.ModelError(
                    f"The variants {one!r} and {other!r} would share a folder. Rename one."
                )
        return names


_AS_OF = flag("Use a study file's data as they were known on this day.", "DATE")


@dataclass
class StudyOfOnePlace(StudyChoice):
    as_of: Annotated[str | None, _AS_OF] = None
    location: Annotated[
        str | None, flag("One of the study's [locations]. By default their total.", "CODE")
    ] = None

    def load(self, variant: str | None = None) -> "calib.Study":
        return self._load(variant, self.as_of, self.location)


@dataclass
class StudyOfAllPlaces(StudyChoice):
    as_of: Annotated[str | None, _AS_OF] = None
    location: Annotated[
        list[str] | None,
        flag("One of the study's [locations]. Repeatable. By default all.", "CODE"),
    ] = None

    def load(self, variant: str | None = None) -> "calib.Study":
        return self._load(variant, self.as_of, None)


@dataclass
class Sampling(Group):
    """Keywords of `Study.check`."""

    sampler: Annotated[
        str | None,
        flag("The sampler. By default the study's, or calib chooses.", "|".join(STORED["sampler"])),
    ] = None
    seed: Annotated[
        int | None, flag("The random seed. By default one is chosen, and recorded.")
    ] = None
    chains: Annotated[int | None, flag(f"How many chains. By default {Config.chains}.")] = None
    cores: Cores = None


@dataclass
class Fitting(Sampling):
    """Keywords of `Study.fit`, `Study.backtest` and `Study.validate`."""

    draws: Annotated[
        int | None,
        flag(
            "Draws in each chain. By default, sample until R-hat <= 1.01 and ESS >= 400. For "
            "ABC, how many to try."
        ),
    ] = None
    scheduler: Scheduler = None


@dataclass
class ParameterValues(Group):
    params: Annotated[
        Path | None, flag("A flat JSON object of parameters' values.", "FILE.json")
    ] = None
    set_: Annotated[
        list[str] | None, flag("One value, overriding --params. Repeatable.", "NAME=VALUE", "--set")
    ] = None

    def read(self) -> dict[str, Any]:
        found = _read(self.params) if self.params else {}
        return found | {
            name: _value(name, text) for name, text in pairs(self.set_, "--set").items()
        }


@dataclass
class Destination(Group):
    out: Annotated[
        Path | None,
        flag("Where to write the results. By default, a new folder under runs/.", "DIR"),
    ] = None
    overwrite: Overwrite = False

    def check(self, files: Iterable[str]) -> None:
        """Refuse a folder before the work is done."""
        check_own_folder(self.out or Path("runs"), files if self.out else (), self.overwrite)

    def folder(self, *words: str | None) -> Path:
        """The one that was named, or else one under runs/ that does not exist yet."""
        return self.out or next(folder for folder in folders(*words) if not folder.exists())

    def resumed(self, *words: str | None) -> Path:
        """The one that was named, or else the last that `folder` has given for these words."""
        made = [self.out] if self.out else list(itertools.takewhile(Path.exists, folders(*words)))
        if not made:
            raise calib.DataError(
                "There is no fit of this study under runs/. Name its folder with --out."
            )
        return made[-1]

    def save(self, result: Any, *words: str | None, **more: Any) -> Path:
        return result.save(self.folder(*words), overwrite=self.overwrite, **more)


def pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or []:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise calib.CalibError(f"{flag} {text!r} is not a pair. Write {flag} NAME=VALUE.")
        if key in found:
            raise calib.CalibError(f"{flag} sets {key!r} twice. Give it once.")
        found[key] = value
    return found


def named_folders(paths: list[Path], kind: str) -> dict[str, Path]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise calib.DataError(f"A {kind} is named twice. Name each once.")
    names = [path.resolve().name for path in paths]
    if len(set(names)) < len(names):
        names = [path.as_posix() for path in paths]
    return dict(zip(names, paths, strict=True))


def folders(*words: str | None) -> Iterator[Path]:
    name = safe("-".join(filter(None, words)))
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{i}") for i in itertools.count(2))


def _read(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        raise calib.DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise calib.DataError(
            f'{path} is not JSON ({error}). Write it like {{"beta": 0.3}}.'
        ) from None
    if not isinstance(values, dict):
        raise calib.DataError(f'{path} must hold one JSON object, like {{"beta": 0.3}}.')
    return values


def _value(name: str, text: str) -> Any:
    for read in (float, json.loads):
        try:
            return read(text)
        except ValueError:
            continue
    raise calib.ModelError(
        f"--set {name}={text} is not a number. Write it like 0.25 or [0.1, 0.2]."
    )
