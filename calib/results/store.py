"""Writes and reads run folders. Reading runs no code from the folder and unpickles nothing."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from calib.errors import DataError
from calib.results.consistency import model_fits, require_keys
from calib.results.schema import ONE_STEP_AHEAD, for_arviz, from_file
from calib.results.trace import Trace, quantiles_by_date
from calib.support.files import (
    label_synthetic,
    remove,
    replacing,
    write_json,
    write_table,
    write_text,
)
from calib.support.stamps import for_users

FORMAT = 1
FILES = (
    "posterior.nc",
    "outputs.nc",
    "summary.csv",
    "outputs.csv",
    "contributions.csv",
    "model.json",
    "methods.md",
    "methods.tex",
    "run.json",
    "report.html",
)
CHECKPOINT = ("checkpoint/plan.json", "checkpoint/journal.bin")
_ALWAYS_RECORDED = ["study", "variant", "options", "synthetic", "targets", "parameters", "fixed"]
_ALWAYS_RECORDED += ["seed", "sampler", "solver", "converged", "problems", "warnings", "notes"]
_ANY_CENTURY = xr.coders.CFDatetimeCoder(time_unit="us")
_DIGEST = "model_sha256"


def _write_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    with replacing(path) as draft:
        # By way of memory, since HDF5 cannot recover from a full disk.
        content = io.BytesIO()
        xr.DataTree.from_dict(groups).to_netcdf(content, engine="h5netcdf")
        draft.write_bytes(content.getbuffer())


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Dates are in nanoseconds, unless some lie beyond the five centuries that those can hold."""
    with xr.open_datatree(path, engine="h5netcdf", decode_times=_ANY_CENTURY) as tree:
        return {
            name: _in_nanoseconds(node.to_dataset().load()) for name, node in tree.children.items()
        }


def _in_nanoseconds(group: xr.Dataset) -> xr.Dataset:
    for name, variable in group.variables.items():
        years = (
            variable.values.astype("datetime64[Y]").astype(int)
            if variable.dtype.kind == "M"
            else 999
        )
        if np.abs(years).max() < 290:
            group = group.assign({name: variable.astype("datetime64[ns]")})
    return group


def _model_text(trace: Trace) -> str:
    return json.dumps(trace.model, separators=(",", ":"))


def _model_digest(trace: Trace) -> str:
    """Of the content, so that an editor's spacing and line ends do not count as damage."""
    return hashlib.sha256(_model_text(trace).encode()).hexdigest()


def write_draws(trace: Trace, folder: Path) -> None:
    _write_groups(for_arviz(trace), folder / "posterior.nc")
    more = {"outputs": for_users(trace.outputs), "expected": trace.expected, "inputs": trace.inputs}
    more |= {"paths": trace.paths} if trace.paths else {}
    _write_groups(more, folder / "outputs.nc")
    if trace.model is None:
        remove(folder / "model.json")
    else:
        write_text(_model_text(trace), folder / "model.json")
    write_table(trace.summary.reset_index(), folder / "summary.csv")
    write_table(quantiles_by_date(trace.outputs, "sample"), folder / "outputs.csv")
    write_table(trace.contributions().reset_index(), folder / "contributions.csv")
    label_synthetic(folder, trace.synthetic)


def forget_checkpoint(folder: Path) -> None:
    for name in CHECKPOINT:
        remove(folder / name)


def write_record(trace: Trace, folder: Path) -> None:
    digest = {} if trace.model is None else {_DIGEST: _model_digest(trace)}
    write_json({"format": FORMAT, **trace.record, **digest}, folder / "run.json")


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ):
        raise DataError(
            f"{path} is missing or damaged. Restore it from a copy, or fit again."
        ) from None


def read_record(folder: Path) -> dict[str, Any]:
    return _record_and_digest(folder)[0]


def _record_and_digest(folder: Path) -> tuple[dict[str, Any], str | None]:
    if not (folder / "run.json").is_file():
        if (folder / CHECKPOINT[0]).exists():
            raise DataError(f"The fit in {folder} has not finished. If it stopped, use --resume.")
        raise DataError(
            f"{folder} is not a run folder: it has no run.json. Name one that `calib fit` wrote."
        )
    with _reading(folder / "run.json") as path:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = int(record.pop("format"))
        if version <= FORMAT:
            require_keys(record, *_ALWAYS_RECORDED)
            return record, record.pop(_DIGEST, None)
    raise DataError(
        f"{folder} has format {version}, and this calib reads up to {FORMAT}. Upgrade calib."
    )


def read_trace(folder: Path) -> Trace:
    record, digest = _record_and_digest(folder)
    with _reading(folder / "posterior.nc") as path:
        groups = _read_groups(path)
        if ONE_STEP_AHEAD in groups:
            groups["log_likelihood"] = groups.pop(ONE_STEP_AHEAD)
        require_keys(groups, "posterior", "prior", "sample_stats", "constant_data")
        require_keys(groups["posterior"], *record["parameters"])
        for group in ("log_likelihood", "posterior_predictive", "observed_data"):
            require_keys(groups[group], *record["targets"])
            groups[group] = from_file(groups[group], record)
        groups["constant_data"] = from_file(groups["constant_data"], record)
    with _reading(folder / "outputs.nc") as path:
        more = _read_groups(path)
        if "date" not in more["outputs"].coords:
            more["outputs"] = more["outputs"].rename(time="date")
        trace = Trace(groups, more["outputs"], from_file(more["expected"], record), record)
        trace.inputs = more.get("inputs", trace.inputs)
        if trace.is_filtered:
            trace.paths = more["paths"]
            trace.path(trace.outputs.sizes["sample"] - 1)
    with _reading(folder / "model.json") as path:
        if path.exists():
            trace.model = json.loads(path.read_bytes())
            if not (_model_digest(trace) == digest if digest else model_fits(trace)):
                raise ValueError(path)
    return trace
