"""Writes and reads run folders. Reading runs no code from the folder and unpickles nothing."""

import json
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from calib.errors import DataError
from calib.inference.run import Run, quantiles_by_date
from calib.io.writing import label_synthetic, replacing, write_json, write_table, write_text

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


def _write_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    with replacing(path) as draft:
        xr.DataTree.from_dict(groups).to_netcdf(draft, engine="h5netcdf")


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def write_run(run: Run, folder: Path) -> None:
    """``run.json`` comes last, so a folder that has it is whole."""
    (folder / "run.json").unlink(missing_ok=True)
    _write_groups(run.groups, folder / "posterior.nc")
    more = {"outputs": run.outputs, "expected": run.expected, "inputs": run.inputs}
    _write_groups(more, folder / "outputs.nc")
    if run.model is None:
        (folder / "model.json").unlink(missing_ok=True)
    else:
        write_text(json.dumps(run.model, separators=(",", ":")), folder / "model.json")
    write_table(run.summary.reset_index(), folder / "summary.csv")
    write_table(quantiles_by_date(run.outputs, "sample"), folder / "outputs.csv")
    write_table(run.contributions().reset_index(), folder / "contributions.csv")
    label_synthetic(folder, run.synthetic)
    write_json({"format": FORMAT, **run.record}, folder / "run.json")


def _require(found: Mapping[str, object], *keys: str) -> None:
    if not set(keys) <= set(found):
        raise KeyError(keys)


def read_run(folder: Path) -> Run:
    path = folder / "run.json"
    if not path.is_file():
        raise DataError(
            f"{folder} is not a run folder: it has no run.json. Name one that `calib fit` wrote."
        )
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = int(record.pop("format"))
        if version <= FORMAT:
            _require(record, "study", "targets", "parameters", "sampler", "converged")
            path = folder / "posterior.nc"
            groups = _read_groups(path)
            _require(groups, "posterior", "log_likelihood", "observed_data")
            path = folder / "outputs.nc"
            more = _read_groups(path)
            run = Run(groups, more["outputs"], more["expected"], record)
            run.inputs = more.get("inputs", run.inputs)
            path = folder / "model.json"
            run.model = json.loads(path.read_bytes()) if path.exists() else None
            return run
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise DataError(
            f"{path} is missing or damaged. Restore it from a copy, or fit again."
        ) from None
    raise DataError(
        f"{folder} has format {version}, and this calib reads up to {FORMAT}. Upgrade calib."
    )
