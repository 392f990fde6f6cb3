"""What a user has written of a study, and may still edit; and the frozen problem that it makes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from calib.errors import ModelError, unknown
from calib.inference.choice import choose
from calib.inference.config import Config, SamplerSettings, configure
from calib.inference.samplers import as_settings, sampler_for
from calib.model.model import Model, structure_of
from calib.ode.options import Solver
from calib.posterior.priors import is_distribution, numbers_in
from calib.posterior.problem import Metadata, Problem
from calib.posterior.terms import Likelihood
from calib.results.headline_requests import read_requests
from calib.support.fingerprint import fingerprint


class DataView(NamedTuple):
    """Which of a study file's data to read. By default the latest version, the total of all
    locations and the last season. A ``season`` is the year in which it begins."""

    as_of: pd.Timestamp | None = None
    location: str | None = None
    season: int | None = None
    is_earlier: bool = False  # The season is fitted only to inform a later one.

    @classmethod
    def stored(cls, plain: Mapping[str, Any]) -> "DataView":
        """From a run's record."""
        return cls(**{k: pd.Timestamp(x) if k == "as_of" else x for k, x in plain.items()})


@dataclass(frozen=True)
class Sharing:
    """What a fit takes from others: parameters, with the SD ``between`` fits; and the random walks
    that it is to ``follow``, with their weights."""

    between: Mapping[str, float] = field(default_factory=dict)
    follow: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.between or self.follow)


@dataclass(frozen=True)
class Origin:
    """A study's file, which can ``build`` it again for other data. ``locations`` has each code's
    name. ``total`` is the code of one that holds all the others."""

    build: "Callable[[DataView], StudyDefinition] | None" = None
    name: str = ""
    view: DataView = field(default_factory=DataView)
    vintages: Sequence[pd.Timestamp] = ()
    locations: Mapping[str, str] = field(default_factory=dict)
    total: str | None = None
    across_locations: Sharing = field(default_factory=Sharing)
    season_begins: pd.Timestamp | None = None
    earlier_seasons: Sequence[pd.Timestamp] = ()
    across_seasons: Sharing = field(default_factory=Sharing)
    is_revised: bool = False  # Some series, of a target or an input, has versions.
    doubts: Sequence[str] = ()  # About what went into the total.

    @property
    def learns(self) -> bool:
        """Whether other fits must come first."""
        return bool(self.across_seasons or (self.view.location and self.across_locations))


class StudyDefinition:
    """A `Study` without its methods, so that what they return can take one without a circle."""

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any] | None = None,
        targets: Sequence[Likelihood] = (),
        *,
        name: str = "study",
        notes: Sequence[str] = (),
        synthetic: bool = False,
        solver: Solver | None = None,
        sources: Mapping[str, str] | None = None,
        defaults: Mapping[str, Any] | None = None,
        stop_at_data: bool = False,
        sampler: str | SamplerSettings | None = None,
        scenarios: Mapping[str, str] | None = None,
        with_likelihood: "Callable[[], StudyDefinition] | None" = None,
        headlines: Sequence[str] = (),
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A Study takes a calib.Model first, not a {type(model).__name__}.")
        self.model, self.name, self.synthetic = model, name, synthetic
        self.notes = [notes] if isinstance(notes, str) else list(notes)
        self.priors = dict(priors or {})
        self.targets = [targets] if isinstance(targets, Likelihood) else list(targets)
        self.solver = solver or Solver()
        self.sampler = None if sampler is None else as_settings(sampler)
        self.scenarios = dict(scenarios or {})
        self._with_likelihood = with_likelihood
        self.stop_at_data = stop_at_data
        self.variant: str | None = None
        self.options: dict[str, Any] = {}
        self._warnings: list[str] = []
        self._input_hashes: dict[str, str] = {}
        self._built_from, self._origin = "", Origin()
        if self._problem.terms or priors is not None:
            self._problem.priors.require_complete()
        self.sources, self.defaults = dict(sources or {}), dict(defaults or {})
        known = self._problem.priors.parameters
        for kind, names in (("source", self.sources), ("default", self.defaults)):
            for name in names:
                if name not in known:
                    raise ModelError(
                        f"A {kind} is given for a name that is not a parameter. "
                        f"{unknown('parameter', name, known)}"
                    )
        self._problem.priors.values(self.defaults)  # A bad one is refused where it was written.
        self.headlines = [headlines] if isinstance(headlines, str) else list(headlines)
        if self.headlines:
            read_requests(self.headlines, _as_far_as_fitted(self, self._problem))
        self._as_written = self._built_from, self._kept

    def _content(self) -> tuple[str, list[Any]]:
        """A fingerprint of all that can be edited, and the objects that it knows by identity.

        Those cannot change but for the arrays in a prior, and must be kept so that no other object
        takes their place in memory.
        """
        structure = structure_of(self.model)
        flows = structure.flows
        kept = [flows, *flows.stores.values(), *flows.transfers, *structure.outputs.values()]
        targets = [t for t in self.targets if isinstance(t, Likelihood)]
        kept += [*self.targets, *(target.output for target in targets)]
        kept += filter(is_distribution, self.priors.values())
        priors = {n: numbers_in(p) if is_distribution(p) else p for n, p in self.priors.items()}
        roles = [own and sorted(s.name for s in own) for own in (flows.infected, flows.susceptible)]
        settings = [
            repr(self.solver),
            repr([flows.endemic, flows.steps]),
            roles,
            [target.editable() for target in targets],
        ]
        return fingerprint(str(list(map(id, kept))), priors, settings), kept

    @property
    def _problem(self) -> Problem:
        """Built again if the model, priors, targets or solver have changed, as in a notebook."""
        content, kept = self._content()
        if content != self._built_from:
            self._checked = Problem.of(self.model, self.priors, self.targets, self.solver)
            self._built_from, self._kept = content, kept
        return self._checked


def problem_of(study: StudyDefinition) -> Problem:
    """The study as it now stands."""
    public = ("name", "variant", "options", "synthetic", "notes", "scenarios", "sources")
    metadata = Metadata(
        **{key: getattr(study, key) for key in public},
        warnings=study._warnings,
        input_hashes=study._input_hashes,
        view={k: v for k, v in _plain(study._origin).items() if v},
    )
    return replace(study._problem, metadata=metadata)


def _plain(origin: Origin) -> dict[str, Any]:
    view = origin.view
    as_of = view.as_of and f"{view.as_of:%Y-%m-%d}"
    return view._asdict() | {"as_of": as_of, "location": view.location or origin.total}


def origin_of(study: StudyDefinition) -> Origin:
    return study._origin


def viewed(study: StudyDefinition, **changes: Any) -> Any:
    """The study for another `DataView` of its file's data."""
    origin = study._origin
    if origin.build is None:
        raise ModelError(
            "Only a study file can be read again for another day or location. In Python, give "
            "as_of= or where= to read_series."
        )
    if study._content()[0] != study._as_written[0]:
        raise ModelError(
            "This needs the study to be read again from its file, for another day, season or "
            "location, which would lose your edits. Make them in the file, or as a variant."
        )
    other = origin.build(origin.view._replace(**changes))
    other.sampler, other.stop_at_data = study.sampler, study.stop_at_data
    other.synthetic, other.scenarios = study.synthetic, dict(study.scenarios)
    return other


def problem_to_fit(study: StudyDefinition, sampler: SamplerSettings) -> Problem:
    """The form of the study that this sampler fits."""
    if study._with_likelihood and not sampler_for(sampler).approximate:
        if study._content()[0] != study._as_written[0]:
            raise ModelError(
                f"{sampler.name!r} fits another form of this study, which would lack your "
                "edits. Load the form with a likelihood and edit that, or fit this one by ABC."
            )
        other = study._with_likelihood()
        other.name, other.variant = study.name, study.variant
        other.headlines = study.headlines or other.headlines
        other.options, study = study.options | other.options, other
    problem = _as_far_as_fitted(study, problem_of(study))
    headlines = read_requests(study.headlines, problem)
    return replace(problem, metadata=replace(problem.metadata, headlines=headlines))


def _as_far_as_fitted(study: StudyDefinition, problem: Problem) -> Problem:
    return problem.until_last_observation() if study.stop_at_data else problem


def chosen_sampler(
    study: StudyDefinition, sampler: str | SamplerSettings | None
) -> SamplerSettings:
    """The study's own sampler also answers to its name."""
    usual = study.sampler or choose(study._problem)[0]
    chosen = usual if sampler is None else as_settings(sampler)
    return usual if isinstance(sampler, str) and chosen.name == usual.name else chosen


def config_for(
    study: StudyDefinition, sampler: str | SamplerSettings | None, seed: int | None, **settings: Any
) -> Config:
    why = None if sampler or study.sampler else choose(study._problem)[1]
    return configure(chosen_sampler(study, sampler), seed, why_sampler=why, **settings)


def with_defaults(study: StudyDefinition, params: Mapping[str, Any] | None) -> dict[str, Any]:
    """A parameter that has been fixed keeps that value, whatever its default."""
    fixed = study._problem.priors.fixed
    defaults = {name: value for name, value in study.defaults.items() if name not in fixed}
    return defaults | dict({} if params is None else params)


def note_origin(
    study: StudyDefinition,
    hashes: Mapping[str, str],
    warnings: Sequence[str] = (),
    origin: Origin | None = None,
) -> None:
    """The files that a study was loaded from, and any warnings about them. Fits record both."""
    study._input_hashes |= hashes
    study._warnings += warnings
    study._origin = origin or study._origin
