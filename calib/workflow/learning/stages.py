"""The order of fitting: earlier seasons, then the total of all locations, then each location."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from calib.definition import StudyDefinition, origin_of, problem_to_fit, viewed
from calib.errors import counted
from calib.inference.config import Config
from calib.posterior.problem import Problem
from calib.support.files import safe
from calib.workflow.learning.batch import Batch, Kept, earlier_settings, loaded
from calib.workflow.learning.lessons import Lessons, from_seasons

TOTAL = "total"  # The folder of the first stage.


class Stages:
    """``hide`` takes from a problem whatever a back-test must not see."""

    def __init__(
        self, study: StudyDefinition, batch: Batch, hide: Callable[[Problem], Problem] | None = None
    ) -> None:
        self.study, self.batch, self.hide = study, batch, hide
        self.origin = origin_of(study)

    def _problem(self, study: StudyDefinition) -> Problem:
        problem = problem_to_fit(study, self.batch.config.sampler)
        return self.hide(problem) if self.hide else problem

    def _at(self, location: str | None) -> StudyDefinition:
        is_own = location == self.origin.view.location
        return self.study if is_own else viewed(self.study, location=location)

    def _from_seasons(self) -> Lessons:
        origin = self.origin
        if not origin.across_seasons:
            return Lessons()

        def problem(year: int) -> Problem:
            return self._problem(viewed(self.study, location=None, season=year, is_earlier=True))

        firsts = {f"seasons/{first.year}": first for first in origin.earlier_seasons}
        jobs = {name: partial(problem, first.year) for name, first in firsts.items()}
        traces, warnings = {}, []
        for name, result in self.batch.many(
            jobs, f"Fitting {counted(len(jobs), 'season')}"
        ).items():
            which = f"The season from {firsts[name]:%Y-%m-%d}"
            if isinstance(result, str):
                warnings.append(f"{which} could not be fitted, so it informs no prior. {result}")
                continue
            traces[firsts[name]] = loaded(result)
            if not result.converged:
                warnings.append(f"{which} informs the priors, but its fit did not converge.")
        if not jobs:
            warnings.append("The data cover no earlier season, so the priors are as written.")
        assert origin.season_begins
        lessons = from_seasons(traces, origin.season_begins, origin.across_seasons)
        return replace(lessons, warnings=warnings)

    def _with_total(self, lessons: Lessons, name: str = TOTAL) -> Lessons:
        study, warnings = self._at(None), list(lessons.warnings)
        total = self.batch.one(name, lessons.taught(self._problem(study), is_total=True))
        if self.origin.across_locations:
            if not total.record["converged"]:
                warnings.append(f"{total.title} informs the priors, but its fit did not converge.")
            warnings += origin_of(study).doubts
        return replace(lessons, total=total, shares=self.origin.across_locations, warnings=warnings)

    def problem(self) -> Problem:
        """The study's own, with all that it is to learn from other fits."""
        lessons, location = self._from_seasons(), self.origin.view.location
        if location is not None and self.origin.across_locations:
            lessons = self._with_total(lessons)
        return lessons.taught(self._problem(self._at(location)), is_total=location is None)

    def locations(self, codes: Sequence[str]) -> tuple[dict[str, Kept], dict[str, Any]]:
        """The fits by code, and a record that has the names and why any location has no fit."""
        lessons, total = self._from_seasons(), self.origin.total
        if self.origin.across_locations or total in codes:
            lessons = self._with_total(lessons, folder_of(total) if total in codes else TOTAL)

        def problem(code: str) -> Problem:
            return lessons.taught(self._problem(self._at(code)), is_total=False)

        jobs = {folder_of(code): partial(problem, code) for code in codes if code != total}
        found = self.batch.many(jobs, f"Fitting {counted(len(jobs), 'location')}")
        if lessons.total and total in codes:
            found[folder_of(total)] = self.batch.kept(folder_of(total), lessons.total)
        results = {code: found[folder_of(code)] for code in codes}
        kept = {code: one for code, one in results.items() if not isinstance(one, str)}
        return kept, {
            "title": title_of(self.study),
            "synthetic": self.study.synthetic,
            "names": {code: self.origin.locations[code] for code in codes},
            "failures": {code: one for code, one in results.items() if code not in kept},
            "unconverged": [code for code, one in kept.items() if not one.converged],
        }


def title_of(study: StudyDefinition) -> str:
    """Of all its locations."""
    variant = f" ({study.variant})" if study.variant else ""
    return "SYNTHETIC: " * study.synthetic + origin_of(study).name + variant


def problem_with_lessons(
    study: StudyDefinition, config: Config, folder: Path | None = None, resume: bool = False
) -> Problem:
    """What a single fit samples. The fits that it learns from are kept in the ``folder``.

    They keep their settings when a fit is resumed, or more draws would change its priors.
    """
    if not origin_of(study).learns:
        return problem_to_fit(study, config.sampler)
    if folder and resume:
        stored = earlier_settings(folder, {})
        config = replace(config, **{key: x for key, x in stored.items() if key != "sampler"})
    batch = Batch(config, folder, resume)
    batch.begin()
    return Stages(study, batch).problem()


def folder_of(code: str | None) -> str:
    return f"locations/{safe(str(code))}"
