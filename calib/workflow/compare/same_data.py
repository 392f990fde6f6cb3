"""Whether candidates' likelihoods can be compared: on the same data, and on the same scale."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.display.notation import unit_of
from calib.errors import DataError, listing
from calib.likelihoods.target import families

Record = Mapping[str, Any]
_NOT_SAID = "not said"


def observed_targets(record: Record) -> list[str]:
    return [name for name, about in record["targets"].items() if not about["constraint"]]


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _measure(record: Record, target: str) -> str:
    """What a target's likelihood gives. Older runs record only its family."""
    about = record["targets"][target]
    arguments = record.get("methods", {}).get("targets", {}).get(target, {}).get("arguments", {})
    if arguments.get("centre") == ["text", "data"]:
        return "a density of the model's value"
    discrete = about.get("discrete", getattr(families().get(about["family"]), "discrete", None))
    return {True: "a probability", False: "a density", None: _NOT_SAID}[discrete]


class SameData:
    """``observed`` gives a candidate's data for a target, indexed by their dates as text."""

    def __init__(
        self, records: Mapping[str, Record], observed: Callable[[str, str], pd.Series]
    ) -> None:
        if len(records) < 2:
            raise DataError("A comparison needs two or more runs. Name another.")
        self.records, self._observed = records, observed
        first, *others = records
        self.targets = observed_targets(records[first])
        for name in others:
            if difference := self._difference(first, name):
                raise DataError(
                    f"{first!r} and {name!r} were fitted to different data: {difference}. "
                    "Likelihoods of different data cannot be compared. Fit both to the same."
                )
        self.total = "total" if "total" not in self.targets else "all targets"
        self.synthetic = any(record["synthetic"] for record in records.values())
        self._measures = {t: {n: _measure(r, t) for n, r in records.items()} for t in self.targets}
        # Targets that have a density in one candidate and a probability in another.
        self.unlike = [
            t for t, own in self._measures.items() if len({*own.values()} - {_NOT_SAID}) > 1
        ]
        weights = {
            t: {r["targets"][t]["pointwise_weight"] for r in records.values()} for t in self.targets
        }
        self._unequal = [target for target, own in weights.items() if len(own) > 1]

    def _difference(self, *names: str) -> str | None:
        one, other = (self.records[name] for name in names)
        if set(self.targets) != set(others := observed_targets(other)):
            return f"the targets are {listing(self.targets)} against {listing(others)}"
        for target in self.targets:
            key = f"target:{target}"
            if one["input_hashes"][key] != other["input_hashes"][key]:
                a, b = (self._observed(name, target) for name in names)
                if not a.index.equals(b.index):
                    spans = [f"{len(s)} from {s.index[0]} to {s.index[-1]}" for s in (a, b)]
                    return f"the dates of {target!r} differ ({spans[0]}, against {spans[1]})"
                if (a.to_numpy() != b.to_numpy()).any():
                    i = int(np.argmax(a.to_numpy() != b.to_numpy()))
                    return f"{target!r} is {a.iloc[i]:g} against {b.iloc[i]:g} on {a.index[i]}"
                return f"the periods, strata or numbers tested of {target!r} differ"
        return None

    @property
    def title(self) -> str:
        return f"{'SYNTHETIC: ' * self.synthetic}Comparison of {', '.join(self.records)}"

    def notes(self) -> list[str]:
        """What the runs' own readers were told; by name where it is not said of all."""
        said = {name: record["notes"] for name, record in self.records.items()}
        found = []
        for note in dict.fromkeys(note for notes in said.values() for note in notes):
            names = [name for name, notes in said.items() if note in notes]
            found.append(note if len(names) == len(said) else f"{', '.join(names)}: {note}")
        return found

    def warnings(self) -> list[str]:
        found = []
        if unconverged := [
            name for name, record in self.records.items() if not record["converged"]
        ]:
            found.append(f"NOT CONVERGED: {listing(unconverged)}. Their scores cannot be trusted.")
        if self._unequal:
            found.append(
                f"The candidates weight {listing(self._unequal)} differently, so those "
                "contributions and the totals are not comparable."
            )
        for target, measures in self._measures.items():
            if target in self.unlike:
                kinds = [f"{measure} in {name!r}" for name, measure in measures.items()]
                found.append(
                    f"The likelihood of {target!r} is {joined(kinds)}. A density changes with the "
                    "data's unit and has no upper limit, so those contributions and the totals "
                    "are not comparable. Use families of one kind, or compare back-tests."
                )
            elif unsaid := [name for name, measure in measures.items() if measure == _NOT_SAID]:
                found.append(
                    f"In {listing(unsaid)}, {target!r} does not say whether it gives a probability "
                    "or a density, and the ranking holds only if all give the same. Say so with "
                    "Custom(..., discrete=)."
                )
        units = {unit_of(r.get("methods", {}))[1] for r in self.records.values()}
        if len(units) > 1:
            found.append(
                f"The candidates run in {joined(sorted(units))}. Their likelihoods can be "
                "compared, but their rates and durations are in different units."
            )
        return found

    @property
    def why_not_ranked(self) -> str | None:
        if self._unequal:
            return "The candidates cannot be ranked, because they weight the data differently."
        if self.unlike:
            return (
                "The candidates cannot be ranked, because a density cannot be compared with a "
                f"probability, as for {listing(self.unlike)}."
            )
        return None
