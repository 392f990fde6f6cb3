"""The fits of a study's locations: what `Study.fit_locations` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from calib.definition import StudyDefinition, origin_of
from calib.errors import DataError, ModelError, counted, listing, unknown, warn
from calib.fit import Fit
from calib.forecasting.quantiles import QuantileForecast
from calib.support.files import (
    label_synthetic,
    remove,
    stored_json,
    together,
    write_json,
    write_table,
    write_text,
)
from calib.workflow.learning.batch import Batch, Kept, loaded
from calib.workflow.learning.stages import Stages, folder_of
from calib.workflow.locations import overview
from calib.workflow.locations.forecasts import forecast_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
RECORD = "locations.json"
FILES = ("locations.csv", "headlines.csv", "summary.csv", "report.html", RECORD)


@dataclass(repr=False, eq=False)
class LocationFits(Mapping[str, Fit]):
    """Each location's `Fit`, by its code. A location whose fit failed is among the `failures`."""

    _kept: Mapping[str, Kept]
    _record: dict[str, Any]

    def __getitem__(self, code: str) -> Fit:
        if code not in self._kept:
            raise KeyError(self.failures.get(code) or unknown("location", code, self._kept))
        return Fit(loaded(self._kept[code]))

    def __contains__(self, code: object) -> bool:
        return code in self._kept

    def __iter__(self) -> Iterator[str]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def __repr__(self) -> str:
        return f"<Fits of {self._record['title']}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return overview.summary_of(self._overview).cell()

    @cached_property
    def _overview(self) -> overview.Overview:
        briefs = {code: overview.brief(loaded(kept)) for code, kept in self._kept.items()}
        return overview.Overview(briefs, self.verdict, **self._record)

    @property
    def failures(self) -> dict[str, str]:
        """Why a location has no fit, by its code."""
        return dict(self._record["failures"])

    @property
    def converged(self) -> bool:
        """Whether every location has a fit, and every fit converged."""
        return not (self._record["failures"] or self._record["unconverged"])

    @property
    def verdict(self) -> str:
        """Which locations have no fit, or one that did not converge."""
        names, failed, doubtful = (self._record[k] for k in ("names", "failures", "unconverged"))
        if self.converged:
            return f"Converged: the fits of {counted(len(self), 'location')} met every criterion."
        parts = [f"FAILED: there is no fit for {listing(names[c] for c in failed)}."] * bool(failed)
        parts += [f"NOT CONVERGED: do not use {listing(names[c] for c in doubtful)}."] * bool(
            doubtful
        )
        return " ".join([*parts, f"{len(self) - len(doubtful)} of {len(names)} converged."])

    def summary(self) -> pd.DataFrame:
        """`Fit.summary`, by location and parameter."""
        return self._overview.stacked("parameters")

    def headlines(self) -> pd.DataFrame:
        """`Fit.headlines`, by location."""
        return self._overview.stacked("headlines")

    def plot_fit(self, locations: Sequence[str] | None = None) -> "Figure":
        """Each location's data, with the range of the model's predictions."""
        return overview.against_data(self._overview, locations)

    def forecast(
        self,
        until: Any,
        scenarios: Mapping[str, Any] | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        scheduler: Any = None,
    ) -> QuantileForecast:
        """Every location's future observations. The arguments are those of `Fit.forecast`."""
        settings = {"draws": draws, "seed": seed, "cores": cores, "scheduler": scheduler}
        found = forecast_each(self._kept, self._record, until, scenarios, **settings)
        warn(found.doubts)
        return QuantileForecast(found)

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one page that shows all the locations, replacing any file of that name."""
        write_text(overview.summary_of(self._overview, with_plots=True).page(), Path(path))


def overview_of(fits: LocationFits) -> overview.Overview:
    return fits._overview


def warnings_of(fits: LocationFits) -> list[str]:
    return [fits.verdict] * (not fits.converged) + list(
        overview.summary_of(fits._overview).warnings
    )


def chosen_codes(study: StudyDefinition, wanted: Sequence[str] | None) -> list[str]:
    origin = origin_of(study)
    if not origin.locations:
        raise ModelError("The study has no locations. Add a [locations] table to its file.")
    if wanted is None:
        return [origin.view.location] if origin.view.location else list(origin.locations)
    codes = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for code in codes or [""]:
        if code not in origin.locations:
            raise ModelError(unknown("location", code, origin.locations))
    return codes


def fit_locations(study: StudyDefinition, codes: Sequence[str], batch: Batch) -> LocationFits:
    """The batch's folder is whole once it has its record."""
    if batch.folder:
        with together():
            for name in FILES:
                remove(batch.folder / name)
    batch.begin()
    kept, record = Stages(study, batch).locations(codes)
    fits = LocationFits(kept, record)
    if batch.folder:
        with together():
            write_table(fits._overview.statuses(), batch.folder / "locations.csv")
            write_table(fits.headlines().reset_index(), batch.folder / "headlines.csv")
            write_table(fits.summary().reset_index(), batch.folder / "summary.csv")
            label_synthetic(batch.folder, study.synthetic)
            fits.write_report(batch.folder / "report.html")
            write_json({"format": FORMAT, **record}, batch.folder / RECORD)
    return fits


def holds_locations(folder: Path) -> bool:
    return (folder / RECORD).exists() or (folder / "locations").is_dir()


def open_locations(folder: str | PathLike[str]) -> LocationFits:
    """The fits of many locations that were saved in a folder."""
    path = Path(folder, RECORD)
    if not path.is_file():
        raise DataError(
            f"{folder} has no {RECORD}. Name a folder that `calib fit` wrote for a study with "
            "[locations]. If that stopped, use --resume."
        )
    with stored_json(path, FORMAT, "Write it again, by fitting with --resume.") as record:
        overview.Overview({}, "", **record)
        kept = {
            code: Kept(path.parent / folder_of(code), code not in record["unconverged"])
            for code in record["names"]
            if code not in record["failures"]
        }
        return LocationFits(kept, record)
