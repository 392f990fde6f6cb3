"""Writes and reads run folders. Reading runs no code from the folder and unpickles nothing."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
CHECKPOINT = ("checkpoint/plan.json", "checkpoint/journal.bin")
_ALWAYS_RECORDED = ["study", "variant", "options", "synthetic", "targets", "parameters", "fixed"]
_ALWAYS_RECORDED += ["seed", "sampler", "solver", "converged", "problems", "warnings", "notes"]


def _write_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    with replacing(path) as draft:
        # By way of memory, since HDF5 cannot recover from a full disk.
        content = io.BytesIO()
        xr.DataTree.from_dict(groups).to_netcdf(content, engine="h5netcdf")
        draft.write_bytes(content.getbuffer())


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def write_draws(run: Run, folder: Path) -> None:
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


def forget_checkpoint(folder: Path) -> None:
    for name in CHECKPOINT:
        (folder / name).unlink(missing_ok=True)


def write_record(run: Run, folder: Path) -> None:
    write_json({"format": FORMAT, **run.record}, folder / "run.json")


def _require(found: Mapping[Any, object], *keys: str) -> None:
    if not set(keys) <= set(found):
        raise KeyError(keys)


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError):
        raise DataError(
            f"{path} is missing or damaged. Restore it from a copy, or fit again."
        ) from None


def read_record(folder: Path) -> dict[str, Any]:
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
            _require(record, *_ALWAYS_RECORDED)
            return record
    raise DataError(
        f"{folder} has format {version}, and this calib reads up to {FORMAT}. Upgrade calib."
    )


def read_run(folder: Path) -> Run:
    record = read_record(folder)
    with _reading(folder / "posterior.nc") as path:
        groups = _read_groups(path)
        _require(groups, "posterior", "prior", "sample_stats", "constant_data")
        _require(groups["posterior"], *record["parameters"])
        for group in ("log_likelihood", "posterior_predictive", "observed_data"):
            _require(groups[group], *record["targets"])
    with _reading(folder / "outputs.nc") as path:
        more = _read_groups(path)
        run = Run(groups, more["outputs"], more["expected"], record)
        run.inputs = more.get("inputs", run.inputs)
    with _reading(folder / "model.json") as path:
        run.model = json.loads(path.read_bytes()) if path.exists() else None
    return run
