"""The names under which calib's classes and their fields appear in users' run folders.

These never change. A class claims its name with `stored_as`, and may then be renamed or moved
freely. A dataclass whose fields differ from its row cannot be imported, so a new field needs a key
here, and a default for the files that lack it.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

STORED: dict[str, dict[str, str]] = {
    # The parts of model.json.
    "part": {
        "model": "system start days labels dims axes outputs counts schedules solver step_priors "
        "totals time",
        "schedule": "family next_day length lag adds strata readings known summed weighted "
        "constant months methods",
        "solver": "tolerance steps_per_day max_steps",
    },
    # What a symbol in model.json stands for.
    "meaning": {
        "autoregression": "steps order first every smooth sd part persistence trend",
        "cumulative": "source",
        "day": "jumps",
        "day_end": "source",
        "day_total": "source",
        "delayed": "source share lag",
        "knots": "times values part",
        "reported": "source days",
        "rolling_mean": "source days centred",
        "shifted": "source days of_events",
        "spread": "source shares",
        "walk": "steps order first every smooth sd part",
    },
    # calib's own PyTensor operations in model.json, with the attributes that make them again.
    "operation": {"circulating": "", "sparse_solve": "rows columns", "spectral_radius": ""},
    # In run.json and model.json. The name is enough for a forecast to draw from the family.
    "likelihood": dict.fromkeys(
        "Beta BetaBinomial Binomial Bound LogError NegativeBinomial Normal Poisson StudentT "  # noqa: SIM905
        "Thinned".split(),
        "",
    ),
    # In run.json and checkpoint/plan.json, and on the command line.
    "sampler": {
        "nuts": "target_accept tune max_treedepth",
        "emulated-nuts": "target_accept rounds solves_per_round",
        "pymc-nuts": "target_accept tune max_treedepth",
        "demetropolisz": "tune",
        "pmmh": "particles tune",
        "abc": "draws keep distance",
        "abc-smc": "draws keep distance threshold",
    },
}
_CLASSES: dict[str, dict[str, Any]] = {group: {} for group in STORED}


def stored_as(group: str, name: str) -> Callable[[T], T]:
    def claim(cls: T) -> T:
        keys = STORED[group][name].split()
        if is_dataclass(cls) and [field.name for field in fields(cls)] != keys:
            raise TypeError(f"{cls.__name__} is stored as {name!r}, with the fields {keys}.")
        _CLASSES[group][name] = cls
        return cls

    return claim


def stored_classes(group: str) -> dict[str, Any]:
    """By stored name, those whose modules have been imported."""
    return _CLASSES[group]


def stored_name(group: str, value: object) -> str | None:
    """None for anything else, such as a user's subclass."""
    return next((name for name, cls in _CLASSES[group].items() if cls is type(value)), None)
