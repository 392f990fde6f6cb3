"""From a study file, a variant and options to a study."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from calib.definition import DataView, Origin, Sharing, note_origin, problem_of
from calib.errors import ModelError, listing, unknown
from calib.forecasting.scenarios import as_scenarios, require_changeable
from calib.io.observations import vintages_of
from calib.io.series import OpenedOnce
from calib.model.model import Model, structure_of
from calib.model.symbols.units import impossible
from calib.ode.options import Solver
from calib.posterior.prior_labels import aligned
from calib.posterior.priors import read_value, sized
from calib.posterior.problem import Problem
from calib.results.headline_requests import read_requests
from calib.study import Study
from calib.studyfile.document import (
    FORMAT,
    Document,
    TomlTable,
    keywords_of,
    raise_all,
    typed,
)
from calib.studyfile.extent import Locations, Seasons, sharing
from calib.studyfile.files import Files
from calib.studyfile.models import MODEL_SOURCES, written_model
from calib.studyfile.priors import read_prior
from calib.studyfile.targets import WrittenTarget
from calib.studyfile.viewing import located, require_free, viewed_files

BASE = "base"  # The variant that changes nothing.
_SECTIONS = dict.fromkeys(
    ("model", "priors", "fixed", "sources", "targets", "solver", "scenarios"), dict
) | {"locations": dict, "seasons": dict}
_ABOUT = {"format": int, "name": str, "notes": Sequence[str], "synthetic": bool, "variants": dict}
_HEADLINES = {"headlines": Sequence[str]}  # A variant may have its own.


class StudyFile:
    def __init__(self, path: Path) -> None:
        document = Document(path)
        self.top = top = TomlTable(document, (), document.content)
        top.respell(_ABOUT | _SECTIONS | _HEADLINES)
        version = top.entries.get("format")
        if isinstance(version, int) and not 1 <= version <= FORMAT:
            top.refuse("format", f"This calib reads formats up to {FORMAT}. Upgrade calib.")
        if version is None:
            top.refuse(None, f"Begin the file with `format = {FORMAT}`, before any [table].")
        raise_all(top.mistakes(_ABOUT | _SECTIONS | _HEADLINES, ("model",)))
        own = path.absolute().parent.name if path.name == "study.toml" else path.stem
        self.name = top.entries.get("name", own)
        listed = top.entries.get("variants", {})
        if "all" in listed:
            top.table("variants").refuse(
                "all", "'all' is reserved, since --variant all fits every variant. Rename this one."
            )
        self.variants = list(dict.fromkeys([BASE, *listed])) if listed else []
        self._opened: dict[Path, OpenedOnce] = {}
        self._totals: dict[Any, tuple[Origin, Any]] = {}  # With the first and last day of the run.

    def study(
        self, variant: str | None, options: Mapping[str, Any], view: DataView | None = None
    ) -> Study:
        view = view or DataView()
        if variant is not None and variant not in (self.variants or [BASE]):
            raise ModelError(f"{self.name}: {unknown('variant', variant, self.variants)}")
        changes = self.top.table("variants").table(variant or BASE)
        raise_all(changes.mistakes(_SECTIONS | _HEADLINES))
        model_table, solver = self._model_table(changes, options), self._merged(changes, "solver")
        targets = self._targets(changes)
        places, years = self._merged(changes, "locations"), self._merged(changes, "seasons")
        locations = Locations.of(places) if places.entries else None
        _require_clear(changes, places)
        seasons = Seasons.of(years) if years.entries else None
        view, total, span = located(view, locations), None, None
        if view.location:
            whole = (variant, repr(options), view._replace(location=None))
            if whole not in self._totals:
                self.study(variant, options, whole[2])
            total, span = self._totals[whole]
        with written_model(model_table) as written:
            model_table.respell(written.settings)
            if locations:
                require_free(model_table, ["population"], "[locations] gives each its own")
                if "population" not in written.kinds:
                    places.refuse(None, "The model takes no population. Give it that keyword.")
                model_table.entries["population"] = 1  # Until it is known whose data there are.
            for key in options:
                if key not in (*written.settings, "starter"):
                    raise ModelError(f"{self.name}: {unknown('option', key, written.settings)}")
            mistakes = written.mistakes(bool(targets)) + solver.mistakes(keywords_of(Solver)[0])
            sources = self._merged(changes, "sources")
            scenarios = self._merged(changes, "scenarios")
            for texts in (sources, scenarios):
                mistakes += texts.mistakes(dict.fromkeys(texts.entries, str))
            raise_all(mistakes + [m for target in targets for m in target.mistakes()])
            for target in targets:
                target.respell_output(written.outputs)
                if fault := written.lacking(target.output):
                    target.table.refuse("output", fault)
            if seasons:
                dated = ["start", "end", "varies_from", "change_points"]
                require_free(model_table, dated, "[seasons] gives each season its own dates")
            files, origin = viewed_files(
                Files(self._opened, as_of=view.as_of),
                view,
                replace(total, doubts=())
                if total
                else Origin(partial(self.study, variant, options), self.name),
                targets,
                locations,
                seasons,
            )
            if locations:
                model_table.entries["population"] = locations.population(files.locations)
            data = [target.read(files) for target in targets]
            model = written.build(data, [target.output for target in targets], files, span)
        defaults: dict[str, Any] = {}
        built = [t.build(model, d, defaults) for t, d in zip(targets, data, strict=True)]
        with solver.blamed():
            settings = Solver(**solver.entries)
        altered = bool(changes.entries or options)
        local = places.table("priors") if view.location else None
        priors, left = self._priors(model, built, changes, defaults, altered, local)
        notes = [*self.top.entries.get("notes", []), *written.notes]
        notes += (
            [f"The data are as they were known on {view.as_of:%Y-%m-%d}."] if view.as_of else []
        )
        notes += [note for target in targets for note in target.notes]
        name = self.name
        if locations:
            code = view.location or locations.total
            name += f", {locations.names[code] if code else 'all locations'}"
        if view.is_earlier:
            name += f", season from {view.season}"
        notes += [f"This model has no use for {listing(left)}."] if left and options else []
        with sources.blamed():
            study = Study(
                model,
                priors if priors or built else None,
                built,
                name=name,
                notes=notes,
                synthetic=self.top.entries.get("synthetic", False),
                solver=settings,
                scenarios=scenarios.entries,
                sources={k: v for k, v in sources.entries.items() if k not in left},
            )
        _check_scenarios(changes.table("scenarios") if altered else scenarios, problem_of(study))
        naming = changes if "headlines" in changes.entries else self.top
        study.headlines = list(naming.entries.get("headlines", []))
        with naming.blamed("headlines"):
            read_requests(study.headlines, problem_of(study))
        document = self.top.document
        study.variant = (variant or BASE) if self.variants else None
        study.options = {key: model_table.entries[key] for key in options}
        problem = problem_of(study)
        vintages = sorted({day for each in data for day in vintages_of(each)})
        origin = replace(origin, view=view, vintages=vintages, is_revised=bool(files.revised))
        if not total:
            origin = replace(
                origin,
                locations=locations.names if locations else {},
                total=locations.total if locations else None,
                across_locations=sharing(places, problem),
                across_seasons=sharing(years, problem),
            )
            if locations:
                self._priors(model, built, changes, defaults, altered, places.table("priors"))
                _require_own_steps(places, origin.across_locations)
            span = problem.calendar.start, problem.calendar.end
            self._totals[variant, repr(options), view] = origin, span
        hashes = {document.path.name: hashlib.sha256(document.bytes).hexdigest()} | written.hashes
        doubts = [*origin.doubts, *(text for target in targets for text in target.warnings)]
        hashes |= locations.hashes if locations else {}
        note_origin(study, hashes, _short_run_ins(problem) + doubts, origin)
        return study

    def _merged(self, changes: TomlTable, section: str) -> TomlTable:
        return self.top.table(section).updated(changes.table(section))

    def _model_table(self, changes: TomlTable, options: Mapping[str, Any]) -> TomlTable:
        table, changed = self.top.table("model"), changes.table("model")
        for each in (table, changed):
            each.respell(MODEL_SOURCES)
        if {"starter", "file"} & set(changed.entries):
            table = table.without("starter", "file")
        origins: dict[str, Any] = {key: f"The option {key}" for key in options}
        given = TomlTable(
            table.document, table.keys, {k: typed(v) for k, v in options.items()}, origins
        )
        given.respell(MODEL_SOURCES)
        return table.updated(changed).updated(given.without("file"))

    def _targets(self, changes: TomlTable) -> list[WrittenTarget]:
        """A variant changes the keys that it names, and drops a target that it sets to false."""
        own, changed = self.top.table("targets"), changes.table("targets")
        changed.respell(dict.fromkeys(own.entries))
        return [
            WrittenTarget.of(name, own.table(name), changed.table(name))
            for name in own.entries | changed.entries
            if changed.entries.get(name) is not False
        ]

    def _priors(
        self,
        model: Model,
        targets: list[Any],
        changes: TomlTable,
        defaults: dict[str, Any],
        altered: bool,
        local: TomlTable | None,
    ) -> tuple[dict[str, Any], list[str]]:
        """A prior or value for each parameter; and those written that an altered model lacks."""
        with self.top.blamed("model"):
            used = {p.name: p for p in Problem.of(model, {}, targets, Solver()).used}
        tables = [[top.table(name) for name in ("priors", "fixed")] for top in (self.top, changes)]
        for table in chain(*tables):
            table.respell(dict.fromkeys(used))
        own = [name for table in tables[1] for name in table.entries]
        priors, fixed = (base.without(*own).updated(new) for base, new in zip(*tables, strict=True))
        if local:
            local.respell(dict.fromkeys(used))
            own += [name for name in local.entries if not altered]
            priors, fixed = priors.updated(local), fixed.without(*local.entries)
        found, left, mistakes, dimensions = {}, [], [], structure_of(model).scope.dimensions
        for table in (priors, fixed):
            for name, written in table.entries.items():
                if name not in used and altered and name not in own:
                    left.append(name)
                    continue
                try:
                    if name not in used:
                        raise ModelError(unknown("parameter", name, used))
                    if name in found:
                        raise ModelError("It has a prior too. Keep one of the two.")
                    parameter = used[name]
                    shape, is_share = dimensions.shape(parameter.dims), parameter.unit == "share"
                    if table is priors:
                        found[name] = read_prior(written, shape, is_share)
                        aligned(found[name], parameter, dimensions, {})
                        sized(found[name], parameter, dimensions)
                    else:
                        found[name] = value = read_value(written, parameter, dimensions)
                        if fault := impossible(value, parameter.unit):
                            raise ModelError(fault)
                except ModelError as error:
                    mistakes.append(f"{table.place(name)}: {error}")
        written_names = {*priors.entries, *fixed.entries, *defaults}
        for name, parameter in used.items():
            if name not in written_names and not parameter.step_sd and (targets or priors.entries):
                about = f" ({parameter.description})" if parameter.description else ""
                mistakes.append(
                    f"{priors.place()}: {name}{about} has no prior. "
                    "Add one, or a value under [fixed]."
                )
        raise_all(mistakes)
        return found | {n: prior for n, prior in defaults.items() if n not in found}, left


def _require_own_steps(table: TomlTable, shared: Sharing) -> None:
    for walk in shared.follow:
        if f"{walk}_sd" in shared.between:
            table.refuse(
                "share",
                f"In a location, {walk}_sd is the size of its departures from the total. Give it "
                "a prior under [locations.priors] instead.",
            )


def _require_clear(changes: TomlTable, places: TomlTable) -> None:
    """A variant's prior would otherwise hold for the total alone, or for every location too."""
    if "priors" not in changes.table("locations").entries:
        local = {name.casefold() for name in places.table("priors").entries}
        for table in (changes.table("priors"), changes.table("fixed")):
            for name in table.entries:
                if name.casefold() in local:
                    table.refuse(
                        name,
                        "[locations] has another prior for it. Say which the locations are to have "
                        "in this variant, with locations.priors.",
                    )


def _check_scenarios(table: TomlTable, problem: Problem) -> None:
    """Now, and not after the fit, which would keep the mistake."""
    for name in table.entries:
        with table.blamed(name):
            for change in chain(*as_scenarios(name, table.entries).values()):
                require_changeable(problem.system, change)


def _short_run_ins(problem: Problem) -> list[str]:
    """A starter has no infections before its start, so it cannot explain their later counts."""
    found, draws = [], None
    for term in problem.terms:
        output = (
            str(term.target.output).partition("_by_")[0]
            if isinstance(term.target.output, str)
            else term.name
        )
        names = (f"{output}_delay", f"{output}_delay_sd")
        if not set(names) <= set(problem.priors.parameters):
            continue
        if not set(names) <= set(problem.priors.fixed):
            draws = draws or problem.priors.unflatten(
                problem.priors.draw(50, np.random.default_rng(0))
            )
        mean, sd = (np.median((problem.priors.fixed | (draws or {}))[name]) for name in names)
        early = term.readings["model"].where[0][:, 0] < mean + 2 * sd
        if (term.observed[early] > 0.02 * term.observed.max()).any():
            found.append(
                f"The model starts too soon before the first {term.name!r}, which follow infection "
                f"by about {mean:.0f} days, so it cannot explain them. Start it "
                f"{mean + 3 * sd:.0f} days before them, or leave them out with since."
            )
    return found
