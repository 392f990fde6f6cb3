"""A fit into a run folder, which checkpoints as it goes and can be resumed."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from calib.errors import DataError, Interrupted
from calib.inference.checkpoint.checkpoint import FORMAT, Checkpoint, functions_in, plain_fields
from calib.inference.config import Config, SamplerSettings, configure
from calib.inference.samplers import as_settings, sampler_for
from calib.results.store import CHECKPOINT, FILES, read_record
from calib.support.files import FileInUse, alone_in, check_folder


@contextmanager
def checkpointing(folder: Path, resume: bool, overwrite: bool) -> Iterator[Checkpoint]:
    """Locks the folder. If the machine fails the fit, the error says that it can be resumed."""
    with alone_in(folder):
        plan, journal = (folder / name for name in CHECKPOINT)
        earlier = _read_plan(plan) if resume and plan.exists() else None
        if not earlier:
            if plan.exists() and not overwrite:
                raise DataError(
                    f"{folder} already holds a fit. Continue it with --resume, replace it with "
                    "--overwrite (resume=True or overwrite=True in Python), or choose another "
                    "folder."
                )
            if resume and (folder / "run.json").exists():
                raise DataError(
                    f"{folder} has no checkpoint to resume from. Choose another folder."
                )
            check_folder(folder, (*FILES, *CHECKPOINT), overwrite)
        try:
            yield Checkpoint(folder, earlier)
        except (Interrupted, OSError, FileInUse) as error:
            if not journal.exists():
                raise
            cause = (
                f"Cannot write to {folder}: {error.strerror}."
                if isinstance(error, OSError)
                else error
            )
            raise Interrupted(
                f"{cause} The work so far is kept in {folder}: continue with --resume."
            ) from error


def _read_plan(path: Path) -> dict[str, Any]:
    try:
        plan = json.loads(path.read_bytes())
        if plan["format"] <= FORMAT:
            Config(
                as_settings(plan["sampler"], **plan["settings"]),
                int(plan["seed"]),
                **plan["budget"],
            )
            dict(plan["identity"]), int(plan["thinning"]), list(plan["probe"])
            return plan
    except (OSError, ValueError, KeyError, TypeError):
        raise DataError(f"{path} is damaged. Restore it, or fit afresh with --overwrite.") from None
    raise DataError(f"{path} comes from a later calib. Upgrade calib.")


def resumed_config(
    checkpoint: Checkpoint,
    sampler: SamplerSettings | None,
    seed: int | None,
    settings: Mapping[str, Any],
) -> Config:
    """The earlier fit's, but for the ``settings`` that are not None. Those may extend it."""
    folder, was = checkpoint.folder, checkpoint.earlier
    assert was
    given = {key: value for key, value in settings.items() if value is not None}
    earlier = configure(
        as_settings(was["sampler"], **was["settings"]), was["seed"], **was["budget"]
    )
    sampler = sampler or earlier.sampler
    now, then = (
        plain_fields(s) | {"draws": None, "name": s.name} for s in (sampler, earlier.sampler)
    )
    differences = {
        f"the seed was {earlier.seed}": seed not in (None, earlier.seed),
        f"it had {earlier.chains} chains": given.get("chains", earlier.chains) != earlier.chains,
        f"its sampler was {earlier.sampler}": any(then.get(key) != now[key] for key in now),
        f"it had {'a' if was['custom_distance'] else 'no'} distance of its own": was[
            "custom_distance"
        ]
        != bool(functions_in(sampler)),
    }
    if differing := [text for text, differs in differences.items() if differs]:
        raise DataError(
            f"Cannot resume {folder}: {' and '.join(differing)}. Give the same "
            "settings or leave them out, or fit into another folder."
        )
    budget = {key: getattr(earlier, key) for key in was["budget"]}
    config = configure(sampler, earlier.seed, **budget | given)
    # The folder's results may also be those of another fit, which this one is to replace.
    record = read_record(folder) if (folder / "run.json").exists() else None
    asked_for = record and record["sampler"].get("asked", record["sampler"]["name"])
    if record and (record["seed"], asked_for) == (config.seed, sampler.name):
        made, asked = sampler_for(sampler).draws_made_and_asked(config, record["sampler"])
        if asked < made:
            raise DataError(f"{folder} already has {made:,} draws. Ask for more, to extend it.")
    return config
