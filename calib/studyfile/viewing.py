"""Which locations and dates of a study file's data one fit is to see."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from calib.definition import DataView, Origin
from calib.errors import CalibError, ModelError, listing, unknown
from calib.io.observations import Observations
from calib.studyfile.document import TomlTable
from calib.studyfile.extent import Locations, Seasons
from calib.studyfile.files import LOCATION, Files, is_by_location
from calib.studyfile.targets import WrittenTarget

_LEAST_SHARE = 0.8  # Of the fullest location's rows, for another to be part of the total.


def located(view: DataView, locations: Locations | None) -> DataView:
    """The location that is the total is no location of its own."""
    if view.location is None:
        return view
    if locations is None:
        raise ModelError("The study has no [locations] table. Add one, or name no location.")
    if view.location not in locations.names:
        raise ModelError(unknown("location", view.location, locations.names))
    return view._replace(location=None) if view.location == locations.total else view


def require_free(table: TomlTable, keys: Sequence[str], reason: str) -> None:
    for key in keys:
        if key in table.entries:
            table.refuse(key, f"{reason}. Leave this out.")


def viewed_files(
    files: Files,
    view: DataView,
    origin: Origin,
    targets: Sequence[WrittenTarget],
    locations: Locations | None,
    seasons: Seasons | None,
) -> tuple[Files, Origin]:
    """With the season and any doubts about the total in the ``origin``."""
    if locations:
        for target in targets:
            if not is_by_location(target.table.entries):
                target.table.refuse(
                    None,
                    "Every location would be fitted to these same data. Say which rows are its "
                    f'own, as in where = {{ location = "{LOCATION}" }}.',
                )
        code = view.location or locations.total
        files = replace(files, locations=[code] if code else list(locations.names))
    if seasons:
        files, origin = _in_season(seasons, view, files, origin, targets)
    if locations and len(files.locations) > 1:
        codes, doubts = _parts_of_total(_readable(files, targets), locations)
        files, origin = replace(files, locations=codes), replace(origin, doubts=doubts)
    return files, origin


def _readable(files: Files, targets: Sequence[WrittenTarget]) -> dict[str, list[Observations]]:
    """Each target's data by location, for the locations that have them all."""
    found, errors = {}, []
    for code in files.locations or [""]:
        try:
            own = replace(files, locations=[code] if code else [])
            found[code] = [target.series(own) for target in targets]
        except CalibError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _parts_of_total(
    data: Mapping[str, list[Observations]], locations: Locations
) -> tuple[list[str], list[str]]:
    """The codes to add up, and warnings. A part with many gaps would cost the total its dates."""
    sizes = pd.DataFrame({code: [len(d.values) for d in own] for code, own in data.items()})
    strata = pd.DataFrame({code: [_strata(d) for d in own] for code, own in data.items()})
    is_full = sizes.ge(_LEAST_SHARE * sizes.max(axis=1), axis=0) & strata.eq(
        strata.max(axis=1), axis=0
    )
    codes = [code for code in data if is_full[code].all() and locations.has_population(code)]
    if not codes:
        locations.population(list(data))
        locations.table.refuse(None, "No location has full data for every target. Name a total.")
    doubts = []
    if lacking := [locations.names[code] for code in locations.names if code not in codes]:
        doubts.append(
            f"The total leaves out {listing(lacking)}, whose data have many gaps, or whose data or "
            "population cannot be read."
        )
    if any((each.values % 1).any() for code in codes for each in data[code]):
        fault = "The total adds up values that are not whole numbers, which is wrong for rates."
        if locations.table.entries.get("share") or locations.table.entries.get("follow"):
            locations.table.refuse(None, f"{fault} Give the total rows of its own, and name it.")
        doubts.append(fault)
    return codes, doubts


def _strata(data: Observations) -> int:
    index = data.values.index
    return len(index.droplevel(0).unique()) if index.nlevels > 1 else 1


def _in_season(
    seasons: Seasons, view: DataView, files: Files, origin: Origin, targets: Sequence[WrittenTarget]
) -> tuple[Files, Origin]:
    """The latest that any location has reached. A location is in the total's season."""
    if not targets:
        seasons.table.refuse(None, "Seasons need data. Add a target.")
    for target in targets:
        require_free(target.table, ["since", "until"], "[seasons] says which dates are fitted")
    places = _readable(files, targets).values()
    year = view.season or max(map(seasons.latest, places))
    if origin.season_begins is None:
        earlier = sorted({first for data in places for first in seasons.before(year, data)})
        origin = replace(origin, season_begins=seasons.first_day(year), earlier_seasons=earlier)
    assert origin.season_begins
    if year > origin.season_begins.year:
        seasons.table.refuse(
            None,
            f"This location's data reach the season from {year}, but the total's do not. "
            "Add the total's rows, or name no total.",
        )
    return replace(files, window=seasons.window(origin.season_begins.year, view.is_earlier)), origin
