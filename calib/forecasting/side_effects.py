"""Changes that may not do what their words say, found from a run's description of its model."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from calib.errors import listing
from calib.model.system.formulas import AT_START, Formula


class _Dependencies:
    def __init__(self, methods: Mapping[str, Any]) -> None:
        self.definitions: dict[str, list[Formula]] = {
            name: [part] for name, part in methods["parts"].items()
        }
        for output in methods["outputs"]:
            self.definitions[output["name"]] = [output["formula"]]
        for about in methods["inputs"]:
            parameters = [["name", name] for name in about.get("depends_on", [])]
            self.definitions[about["name"]] = [*about["arguments"].values(), *parameters]

    def names(self, formulas: Iterable[Any], later: bool, seen: tuple[str, ...] = ()) -> set[str]:
        """All that these are made of. A ``later`` change misses what is held at its start."""
        found: set[str] = set()
        for formula in formulas:
            if not isinstance(formula, list) or (later and formula[:2] == ["call", AT_START]):
                continue
            if formula[0] != "name":
                found |= self.names(formula[1:], later, seen)
            elif (name := formula[1]) not in seen:
                found |= {name} | self.names(self.definitions.get(name, []), later, (*seen, name))
        return found


def side_effects(
    methods: Mapping[str, Any], scenario: str, changed: Mapping[str, bool]
) -> tuple[list[str], list[str]]:
    """Warnings and notes. ``changed`` says of each name whether it changes after the start."""
    formulas, warnings, notes = _Dependencies(methods), [], []
    compartments = {about["name"] for about in methods["compartments"]}
    infections: list[Formula] = []
    infectious: set[str] = set()
    for flow in methods["flows"]:
        parts = {name.partition(".")[0] for name in formulas.names(flow["terms"].values(), False)}
        drivers = set(flow["infectious"]) or (parts & compartments) - {flow["source"]}
        if drivers and flow["source"]:
            infections += flow["terms"].values()
            infectious |= drivers
    stays = [
        formula
        for flow in methods["flows"]
        if flow["source"] in infectious and flow["kind"] in ("flow", "exit")
        for key, formula in flow["terms"].items()
        if key in ("mean_days", "rate") and not any(formula is other for other in infections)
    ]
    inputs = [about["name"] for about in methods["inputs"]]
    for name, later in changed.items():
        if name in formulas.names(stays, later):
            if name in formulas.names(infections, later):
                warnings.append(
                    f"The scenario {scenario!r} changes {name!r}, which sets both how long people "
                    "are infectious and the rate of transmission. If that rate is R0 over the "
                    "infectious period, a shorter period means more contact and the same R0. To "
                    "hold contact fixed, change R0 in the same proportion."
                )
            elif name in formulas.names(infections, False):
                notes.append(
                    f"The scenario {scenario!r} changes {name!r} and holds the rate of contact "
                    "fixed, so the reproduction number changes with it."
                )
        is_automatic = name in ("contacts", "matrix", "series", "step", "ramp", "pulse")
        others = [other for other in inputs if re.fullmatch(rf"{re.escape(name)}_\d+", other)]
        if is_automatic and name in inputs and (left := [o for o in others if o not in changed]):
            warnings.append(
                f"The scenario {scenario!r} changes {name!r}, but not {listing(left)}. Change "
                "those too, or give each input a name= that says what it is."
            )
    return warnings, notes
