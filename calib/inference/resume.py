"""A fit into a run folder, which checkpoints as it goes and can be resumed."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib.errors import DataError, Interrupted
from calib.fit import Fit
from calib.inference.abc.sampler import ABC
from calib.inference.checkpoint.checkpoint import Checkpoint
from calib.results.store import CHECKPOINT, FILES, read_record
from calib.support.files import alone_in, check_folder

if TYPE_CHECKING:
    from calib.study import Study


def fit_into(
    folder: Path,
    study: "Study",
    sampler: Any,
    seed: int | None,
    settings: Mapping[str, Any],
    *,
    resume: bool,
    overwrite: bool,
) -> Fit:
    """``settings`` holds only what the user gave, so that a resumed fit keeps the rest."""
    with alone_in(folder):
        checkpoint = Checkpoint(folder, resume)
        if checkpoint.earlier:
            is_same = sampler is None or str(sampler).lower() == checkpoint.sampler.name
            given = None if is_same else study._sampler(sampler)
            sampler, seed, settings = checkpoint.continued(given, seed, settings)
            _require_no_fewer(folder, sampler, seed, settings)
        elif (folder / CHECKPOINT[0]).exists() and not overwrite:
            raise DataError(
                f"{folder} already holds a fit. Continue it with --resume, replace it with "
                "--overwrite (resume=True or overwrite=True in Python), or choose another folder."
            )
        elif resume and (folder / "run.json").exists():
            raise DataError(f"{folder} has no checkpoint to resume from. Choose another folder.")
        else:
            check_folder(folder, (*FILES, *CHECKPOINT), overwrite)
        study, config = study._plan(sampler, seed, checkpoint=checkpoint, **settings)
        try:
            fit = study._fitted(study._problem, study._simulator, config)
            fit._write(folder)
        except (Interrupted, OSError) as error:
            if not (folder / CHECKPOINT[1]).exists():
                raise
            cause = (
                f"Cannot write to {folder}: {error.strerror}."
                if isinstance(error, OSError)
                else error
            )
            raise Interrupted(
                f"{cause} The work so far is kept in {folder}: continue with --resume."
            ) from error
    return fit


def _require_no_fewer(folder: Path, sampler: Any, seed: int, settings: Mapping[str, Any]) -> None:
    """The folder's results may also be those of another fit, which this one is to replace."""
    record = read_record(folder) if (folder / "run.json").exists() else None
    if record and (record["seed"], record["sampler"]["name"]) == (seed, sampler.name):
        before = record["sampler"]
        have = before["budget"]["draws"] if isinstance(sampler, ABC) else before["draws"]
        limit = sampler.draws if isinstance(sampler, ABC) else settings["max_draws"]
        if (settings["draws"] or limit) < have:
            raise DataError(f"{folder} already has {have:,} draws. Ask for more, to extend it.")
