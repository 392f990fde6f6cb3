"""From a study file, a variant and options to a study."""

import hashlib
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from calib.definition import note_origin, problem_of
from calib.errors import ModelError, listing, unknown
from calib.forecasting.scenarios import as_scenarios, require_changeable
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
from calib.studyfile.models import MODEL_SOURCES, written_model
from calib.studyfile.priors import read_prior
from calib.studyfile.targets import WrittenTarget

BASE = "base"  # The variant that changes nothing.
_SECTIONS = dict.fromkeys(
    ("model", "priors", "fixed", "sources", "targets", "solver", "scenarios"), dict
)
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

    def study(self, variant: str | None, options: Mapping[str, Any]) -> Study:
        if variant is not None and variant not in (self.variants or [BASE]):
            raise ModelError(f"{self.name}: {unknown('variant', variant, self.variants)}")
        changes = self.top.table("variants").table(variant or BASE)
        raise_all(changes.mistakes(_SECTIONS | _HEADLINES))
        model_table, solver = self._model_table(changes, options), self._merged(changes, "solver")
        targets = self._targets(changes)
        with written_model(model_table) as written:
            model_table.respell(written.settings)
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
            data = [target.read() for target in targets]
            model = written.build(data, [target.output for target in targets])
        defaults: dict[str, Any] = {}
        built = [t.build(model, d, defaults) for t, d in zip(targets, data, strict=True)]
        with solver.blamed():
            settings = Solver(**solver.entries)
        altered = bool(changes.entries or options)
        priors, left = self._priors(model, built, changes, defaults, altered)
        notes = [*self.top.entries.get("notes", []), *written.notes]
        notes += [f"This model has no use for {listing(left)}."] if left and options else []
        with sources.blamed():
            study = Study(
                model,
                priors if priors or built else None,
                built,
                name=self.name,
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
        hashes = {document.path.name: hashlib.sha256(document.bytes).hexdigest()} | written.hashes
        note_origin(study, hashes, _short_run_ins(problem_of(study)))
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
    ) -> tuple[dict[str, Any], list[str]]:
        """A prior or value for each parameter; and those written that an altered model lacks."""
        with self.top.blamed("model"):
            used = {p.name: p for p in Problem.of(model, {}, targets, Solver()).used}
        tables = [[top.table(name) for name in ("priors", "fixed")] for top in (self.top, changes)]
        for table in chain(*tables):
            table.respell(dict.fromkeys(used))
        own = [name for table in tables[1] for name in table.entries]
        priors, fixed = (base.without(*own).updated(new) for base, new in zip(*tables, strict=True))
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
