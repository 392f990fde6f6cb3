"""The public files that bundled studies read: where they come from, and where they are kept."""

import os
from pathlib import Path
from urllib.parse import quote

from calib.errors import DataError, listing
from calib.support.downloads import PinnedFile, download, download_folder

# The two monash-emu repositories are BSD-2-Clause; mixing-patterns is Apache-2.0;
# modelling-ba5-in-nz is CC0.
_RAW = "https://raw.githubusercontent.com"
_AUST_COVID = (
    f"{_RAW}/monash-emu/aust-covid/5c9158b336289d0936be535b600fe53ee46347a3/aust_covid/data"
)
_RENEWAL = f"{_RAW}/monash-emu/renewal/6a13dedd37673a610d5f535981e824f562cf1915/data"
_MIXING_PATTERNS = f"{_RAW}/mobs-lab/mixing-patterns/1a28882617cab97a9578c2af8fd21d9e582e12a2/data"
_BA5_IN_NZ = (
    f"{_RAW}/michaelplanknz/modelling-ba5-in-nz/e8559ff7115f56d4daeae150ae70cd5e3a3f0c47/data"
)

# The space before the extension is part of the upstream name.
_HOUSEHOLD_SURVEY = (
    "Australian Households, cold-flu-COVID-19 symptoms, tests, and positive cases "
    "in the past four weeks, by time of reporting .csv"
)

_ABS = "Australian Bureau of Statistics"
_POLYMOD = "POLYMOD survey, Great Britain (Mossong et al. 2008), tabulated by Trauer et al."
_MISTRY = "Mistry et al., Nature Communications 12, 323 (2021)"
_NZ_HEALTH = "New Zealand Ministry of Health"

DOWNLOADS: dict[str, tuple[PinnedFile, ...]] = {
    "australia": (
        PinnedFile(
            "31010do002_202206.xlsx",
            f"{_AUST_COVID}/31010do002_202206.xlsx",
            "756ee3c5f8f9f9721cc61d5c6f4fb84063371fd598cae2385032bb3458e2c953",
            _ABS,
        ),
        PinnedFile(
            "cens_01nscbirth__custom_6028079_page_spreadsheet.xlsx",
            f"{_AUST_COVID}/cens_01nscbirth__custom_6028079_page_spreadsheet.xlsx",
            "cdb18656b66308dae4845b4ff126df49f43bcce32e1554c8dca485cf0a502dac",
            "Eurostat",
        ),
        PinnedFile(
            "home.csv",
            f"{_AUST_COVID}/home.csv",
            "cfdf23215b7da67aeb35ac6325b3c9fce7fcf9da988023c7cf3cf7a618fedd46",
            _POLYMOD,
        ),
        PinnedFile(
            "school.csv",
            f"{_AUST_COVID}/school.csv",
            "12d6fc9cb09b45db5a093074f70fe667dbe1c4598ce97ed10e0d626dcf7d1a35",
            _POLYMOD,
        ),
        PinnedFile(
            "work.csv",
            f"{_AUST_COVID}/work.csv",
            "0a228f61a842847e35579f908455eacea3547f506f6d464ed15f224d54e0e360",
            _POLYMOD,
        ),
        PinnedFile(
            "other_locations.csv",
            f"{_AUST_COVID}/other_locations.csv",
            "a608b9360e8fb37bd3d41fe3df5a7a5800ef702ff2861709f99ab3517e8383ff",
            _POLYMOD,
        ),
        PinnedFile(
            "Aus_covid_data.csv",
            f"{_AUST_COVID}/Aus_covid_data.csv",
            "59857ebbe622d41105c88900b967069a983745d08ab8014fc9c0fe011b9c72ce",
            "Australian Department of Health",
        ),
        PinnedFile(
            "aust_2021_surv_data.csv",
            f"{_AUST_COVID}/aust_2021_surv_data.csv",
            "f2836149e22966241ccbde64d6ce084fc1c9ad28948ab062be9255df5f32a9a6",
            "Our World in Data",
        ),
        PinnedFile(
            "aus_vax_data.csv",
            f"{_AUST_COVID}/aus_vax_data.csv",
            "7db15434eb455608d2cd6958272f980c65dfb5aad44c1e05691e3c224bf9d830",
            "Australian Government vaccination reports, collated by Trauer et al.",
        ),
        PinnedFile(
            "abs_household_impacts.csv",
            f"{_AUST_COVID}/{quote(_HOUSEHOLD_SURVEY)}",
            "ee0cea78bcc6d4cb266390258ceb8934b3daeb7f26b2834822e53fc2fb4efa7a",
            _ABS,
        ),
        # These two stand in for the state-level mobility and daily deaths that the paper used.
        PinnedFile(
            "AUS_gmob_data.csv",
            f"{_RENEWAL}/mobility/AUS_gmob_data.csv",
            "44d15b8ffeda6e32a7d52eb575f591c115c2bed353316c466a7dc866740c471e",
            "Google COVID-19 Community Mobility Reports",
        ),
        PinnedFile(
            "WHO-COVID-19-global-data_21_8_24.csv",
            f"{_RENEWAL}/who/WHO-COVID-19-global-data_21_8_24.csv",
            "f64f742cf7b084d1d4427aaa7d13f90fc37e6af1ff29fc825b642f4caf595d83",
            "World Health Organization",
        ),
    ),
    "beijing": (
        PinnedFile(
            "China_subnational_Beijing_M_overall_contact_matrix_18.csv",
            f"{_MIXING_PATTERNS}/contact_matrices/"
            "China_subnational_Beijing_M_overall_contact_matrix_18.csv",
            "0ceb9221f37e409fdfdb2fa989a9afcca40d998cc06f5f8edc12540b61997458",
            _MISTRY,
        ),
        PinnedFile(
            "China_subnational_Beijing_age_distribution_18.csv",
            f"{_MIXING_PATTERNS}/population_rescaled_age_distributions/"
            "China_subnational_Beijing_age_distribution_18.csv",
            "c8ba19d65071629985c957bd9691e249b1c1ae18ea7dbc0763f598819c7ea385",
            _MISTRY,
        ),
    ),
    "nz_ba5": (
        PinnedFile(
            "epidataPartial_07-Jul-2022.csv",
            f"{_BA5_IN_NZ}/epidataPartial_07-Jul-2022.csv",
            "f115730f71f93127a6c510c8e720f6bb5b66063e5c78e5e993344dcd8a3aad37",
            _NZ_HEALTH,
        ),
        PinnedFile(
            "epidataPartial_21-Sep-2022.csv",
            f"{_BA5_IN_NZ}/epidataPartial_21-Sep-2022.csv",
            "74fbf58cd8da776b168af2adab6ff94a025759fb7dda0dadb92817f08af33113",
            _NZ_HEALTH,
        ),
        PinnedFile(
            "vaccine_data_national.csv",
            f"{_BA5_IN_NZ}/vaccine_data_national.csv",
            "2fecdd3f3fd753c6d7f2c741ad32f4789bf5aada3efc1cf09bd9003821d41480",
            _NZ_HEALTH,
        ),
        PinnedFile(
            "reshaped_b2_projections_final_2022-07-13.csv",
            f"{_BA5_IN_NZ}/reshaped_b2_projections_final_2022-07-13.csv",
            "91d663418f8cc7adbabfae4a543150fd783c2916401c9baf00ab7f900d2b67e8",
            _NZ_HEALTH,
        ),
        PinnedFile(
            "nzcontmatrix.xlsx",
            f"{_BA5_IN_NZ}/nzcontmatrix.xlsx",
            "09f33ad861f833f7fd4dec9bc243f96e8c589d2f248a62f16d660ab6595f9f17",
            "Prem, Cook and Jit (2017), as used by Steyn et al. (2022)",
        ),
        PinnedFile(
            "popsize_national.xlsx",
            f"{_BA5_IN_NZ}/popsize_national.xlsx",
            "5b238e939a4c304d659d84933550f10411794907d8be11c374af98f6e90572be",
            "Stats NZ",
        ),
    ),
}

DOWNLOADS["nz_reinfection"] = DOWNLOADS["nz_ba5"]

# A study's files lie in a folder of its own name, unless it shares one with related studies.
FOLDERS = {"nz_ba5": "nz", "nz_reinfection": "nz"}

# How to run each study with none of its files.
_SYNTHETIC = "`--option inputs=synthetic` runs the study on invented inputs, with no download."
WITHOUT_FILES = {
    "australia": _SYNTHETIC,
    "beijing": "Only `--option matrix=mistry` needs these files.",
    "nz_ba5": _SYNTHETIC,
    "nz_reinfection": _SYNTHETIC,
}


def input_files(study: str) -> dict[str, Path]:
    """The local path of each of a study's input files, by file name, every hash verified.

    Files are read from ``$CALIB_DATA/<study>/`` (``nz/`` for New Zealand's studies) when that
    variable is set, and otherwise from calib's cache. Nothing is downloaded: a fit should not
    reach for the network unasked.

    Raises
    ------
    DataError
        If any file is missing or altered. The one message lists them all.
    """
    folder = _folder(study)
    if faults := _faults(study):
        raise DataError(_explain(study, faults))
    return {file.name: folder / file.name for file in _pinned(study)}


def at_hand(study: str) -> bool:
    """Whether every file that can be downloaded for ``study`` is there and sound.

    True for a study that has nothing to download.
    """
    return study not in DOWNLOADS or not _faults(study)


def fetch(study: str) -> dict[str, Path]:
    """Download what :func:`input_files` lacks, into the folder it reads, and return the same.

    A damaged file in the cache is replaced. One under ``CALIB_DATA`` is an error instead,
    since that folder is the user's and the change may be deliberate.
    """
    folder = _folder(study)
    if _users_folder():
        faults = _faults(study)
        if in_the_way := [name for name in faults if faults[name] != "missing"]:
            raise DataError(
                f"In {folder}, these files are altered or unreadable: {listing(in_the_way)}. "
                "calib overwrites nothing under CALIB_DATA. Move them away and fetch again, "
                "or unset CALIB_DATA to use the cache."
            )
    return {file.name: download(file, folder) for file in _pinned(study)}


def _pinned(study: str) -> tuple[PinnedFile, ...]:
    if study not in DOWNLOADS:
        raise DataError(
            f"There is nothing to download for {study!r}. "
            f"Studies with input files: {listing(DOWNLOADS)}."
        )
    return DOWNLOADS[study]


def _users_folder() -> Path | None:
    named = os.environ.get("CALIB_DATA")
    return Path(named).expanduser() if named else None


def _folder(study: str) -> Path:
    root, name = _users_folder(), FOLDERS.get(study, study)
    return root / name if root else download_folder(name)


def _faults(study: str) -> dict[str, str]:
    folder = _folder(study)
    return {file.name: fault for file in _pinned(study) if (fault := file.fault_in(folder))}


def _explain(study: str, faults: dict[str, str]) -> str:
    kinds = sorted(set(faults.values()))
    if kinds == ["missing"] and len(faults) == len(_pinned(study)):
        found = f"all {len(faults)} files are missing"
    else:
        found = "; ".join(
            f"{kind} {listing(name for name in faults if faults[name] == kind)}" for kind in kinds
        )
    must_move = _users_folder() and kinds != ["missing"]
    run = "Move the faulty files away and run" if must_move else "Run"
    return (
        f"The inputs of {study!r} are not ready in {_folder(study)}: {found}. "
        f"{run} `calib data fetch {study}`, or set CALIB_DATA to a folder that holds the "
        f"original files in {_folder(study).name}/. {WITHOUT_FILES.get(study, '')}"
    ).rstrip()
