"""Many fits, each of which is kept as a run folder once it is done, so that the work resumes."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from calib.definition import StudyDefinition, config_for
from calib.errors import CalibError, DataError, Interrupted, ModelError
from calib.inference.checkpoint.checkpoint import identity, plain_fields
from calib.inference.config import Config
from calib.inference.runner import calibrate
from calib.parallel.concurrent import first_done
from calib.parallel.executor import Executor
from calib.parallel.progress import Progress
from calib.posterior.problem import Problem
from calib.results.record import record_of
from calib.results.saved_model import attach_model
from calib.results.store import (
    CHECKPOINT,
    FILES,
    read_record,
    read_trace,
    write_draws,
    write_record,
)
from calib.results.trace import Trace
from calib.support.files import alone_in, check_own_folder, remove, together, write_json
from calib.support.fingerprint import fingerprint
from calib.workflow.learning import shipping

PLAN = "checkpoint/batch.json"
_SETTINGS = ("seed", "chains", "draws", "max_draws", "max_minutes")


def earlier_settings(folder: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """For resuming: those that are left out stay as they were."""
    earlier = {}
    if (folder / PLAN).exists():
        try:
            stored = json.loads((folder / PLAN).read_bytes())
            earlier = {key: stored[key] for key in (*_SETTINGS, "sampler")}
        except (OSError, ValueError, LookupError, TypeError):
            raise DataError(f"{folder / PLAN} is damaged. Delete it, and give the seed.") from None
    return earlier | {key: value for key, value in given.items() if value is not None}


def _key(problem: Problem, config: Config) -> str:
    """Of all that a fit's draws and outputs depend on."""
    return fingerprint(
        identity(record_of(problem), problem, config.sampler),
        problem.inputs_hash,
        problem.system.digest(),
        repr(replace(problem.metadata, input_hashes={})),  # Other locations' rows may change.
        [config.sampler.name, plain_fields(config.sampler)],
        [getattr(config, key) for key in _SETTINGS],
    )


def _fitted(problem: Problem, config: Config, key: str | None) -> Trace:
    trace = calibrate(problem, config)
    trace.record |= {"key": key} if key else {}
    return trace


def _caught(pickled: bytes) -> Any:
    try:
        return shipping.loads(pickled)()
    except CalibError as error:
        return str(error)
    except (Interrupted, MemoryError):
        raise
    except Exception as error:  # A user's own code may raise anything.
        return f"{type(error).__name__}: {error}"


def each(executor: Executor, jobs: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
    """Each job's result as it is done, or the reason why it failed, while the others go on.

    A job is called here, shortly before its turn. If it returns a function, a worker calls that.
    """
    running: dict[Future[Any], str] = {}
    waiting = list(jobs)
    while waiting or running:
        if not waiting or len(running) > executor.cores or any(f.done() for f in running):
            for future in first_done(running):
                yield running.pop(future), future.result()
            continue
        name = waiting.pop(0)
        try:
            prepared = jobs[name]()
        except CalibError as error:
            prepared = str(error)
        if callable(prepared):
            running[executor.submit(_caught, shipping.dumps(prepared))] = name
        else:
            yield name, prepared


class Kept(NamedTuple):
    """A fit, or the folder from which to read it when it is needed."""

    place: Trace | Path
    converged: bool


def loaded(kept: Kept) -> Trace:
    return kept.place if isinstance(kept.place, Trace) else read_trace(kept.place)


@dataclass(frozen=True)
class Batch:
    """A fit's name is its path within the ``folder``. Without a folder nothing is kept.

    With ``resume``, a fit that is there is used if nothing that it depends on has changed.
    """

    config: Config
    folder: Path | None = None
    resume: bool = False

    def begin(self) -> None:
        if self.folder:
            settings = {key: getattr(self.config, key) for key in _SETTINGS}
            named = None if self.config.why_sampler else self.config.sampler.name
            write_json(settings | {"sampler": named}, self.folder / PLAN)

    def within(self, name: str) -> "Batch":
        return replace(self, folder=self.folder and self.folder / name)

    def _config(self, name: str | None) -> Config:
        """Each name has a seed of its own, whichever other fits there are."""
        seed = zlib.crc32(f"{self.config.seed} {name}".encode()) if name else self.config.seed
        return replace(self.config, seed=seed)

    def _recalled(self, name: str, problem: Problem, key: str | None) -> Trace | None:
        if self.folder and self.resume:
            with suppress(DataError):  # It is missing or damaged, and so is fitted again.
                if read_record(self.folder / name).get("key") == key:
                    trace = read_trace(self.folder / name)
                    if trace.model is None:
                        attach_model(trace, problem)
                    return trace
        return None

    def _write(self, name: str, trace: Trace) -> None:
        if self.folder:
            with together():
                for stale in (*FILES, *CHECKPOINT):  # They would be of an earlier fit.
                    remove(self.folder / name / stale)
                write_draws(trace, self.folder / name)
                write_record(trace, self.folder / name)

    def kept(self, name: str, trace: Trace) -> Kept:
        is_stored = self.folder and trace.model is not None
        place = self.folder / name if self.folder and is_stored else trace
        return Kept(place, trace.record["converged"])

    def one(self, name: str, problem: Problem) -> Trace:
        """With all the workers, and the seed as given."""
        key = _key(problem, self.config) if self.folder else None
        if (trace := self._recalled(name, problem, key)) is None:
            trace = _fitted(problem, self.config, key)
            self._write(name, trace)
        return trace

    def many(
        self, problems: Mapping[str, Callable[[], Problem]], label: str
    ) -> dict[str, Kept | str]:
        """One worker to each. A fit that fails gives the reason, and the others go on."""

        def job(name: str) -> Kept | Callable[[], Trace]:
            alone = replace(self._config(name), cores=1, scheduler=None, progress=False)
            problem = problems[name]()
            key = _key(problem, alone) if self.folder else None
            trace = self._recalled(name, problem, key)
            return self.kept(name, trace) if trace else partial(_fitted, problem, alone, key)

        if not problems:
            return {}
        found, config = dict[str, Kept | str](), self.config
        workers = Executor(config.cores, len(problems), config.scheduler, patient=True)
        with workers as executor, Progress(config.progress) as progress:
            progress.stage(label, len(problems))
            for name, result in each(executor, {name: partial(job, name) for name in problems}):
                if isinstance(result, Trace):
                    self._write(name, result)
                    result = self.kept(name, result)
                elif self.folder and isinstance(result, str):
                    remove(self.folder / name / "run.json")  # An earlier fit must not pass for it.
                found[name] = result
                progress.advance(1)
        return {name: found[name] for name in problems}


@contextmanager
def batch_in(
    out: Any,
    files: Sequence[str],
    study: StudyDefinition,
    settings: Mapping[str, Any],
    resume: bool,
    overwrite: bool,
) -> Iterator[Batch]:
    """Locks the folder, if there is one. ``files`` are the results that are to be written there."""
    if out is None:
        if resume:
            raise ModelError("Say what to resume: give its folder as out=.")
        yield Batch(config_for(study, **settings))
        return
    folder = Path(out)
    with alone_in(folder):
        is_begun = (folder / PLAN).exists()
        if is_begun and not (resume or overwrite):
            raise DataError(
                f"{folder} already holds fits. Continue with --resume, replace them with "
                "--overwrite (resume=True or overwrite=True in Python), or choose another folder."
            )
        check_own_folder(folder, files, overwrite or (resume and is_begun))
        given = {**settings, **earlier_settings(folder, settings)} if resume else settings
        try:
            yield Batch(config_for(study, **given), folder, resume)
        except (Interrupted, OSError) as error:
            if not (folder / PLAN).exists():
                raise
            raise Interrupted(
                f"{error} The fits so far are kept in {folder}: continue with --resume."
            ) from error
