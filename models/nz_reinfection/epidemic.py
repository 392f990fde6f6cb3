"""Turns New Zealand's inputs and the parameters' values into a run of the branching process."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

import calib
from calib.data import nz_reinfection as facts
from calib.models.nz_ba5.inputs import Inputs
from calib.models.nz_ba5.mixing import contact_matrices
from calib.models.nz_reinfection import branching, vaccination
from calib.models.nz_reinfection.parameters import require_possible

SOURCES = (*facts.COMPARTMENTS, "seed")
"""The compartment that someone was infected from; or none, for a seed or a border infection."""


class Epidemic:
    """A simulator for `calib.Model.simulator`. ``immunity`` is laid out like Table S1."""

    def __init__(self, inputs: Inputs, immunity: pd.DataFrame, mixing_changes: bool) -> None:
        self.population = _population(inputs, immunity)
        self._doses, self._mixing_changes = inputs.doses, mixing_changes
        self._schedules: dict[int, vaccination.Moves] = {}

    def __call__(
        self, values: Mapping[str, float], days: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        require_possible(values)
        by_age, by_source, completed = branching.run(
            self.population,
            disease(values),
            self.timetable(values, days),
            self.moves(values["r_w"], days),
            rng,
        )
        if completed < days:
            raise calib.ModelError(
                f"On {facts.START + timedelta(completed)} the model would infect more people of "
                "one age than there are: its daily steps cannot follow so fast an epidemic. Lower "
                f"R_EI ({values['R_EI']:g}), rise ({values['rise']:g}) or the number of seeds, or "
                "narrow their priors."
            )
        results: dict[str, np.ndarray] = {}
        for dim, table in (("age", by_age), ("immunity", by_source)):
            counts = dict(zip(branching.EVENTS, table, strict=True))
            counts["occupancy"] = np.cumsum(counts["admissions"] - counts.pop("discharges"), axis=0)
            results |= {f"{name}_by_{dim}": series for name, series in counts.items()}
            results |= {name: series.sum(axis=1) for name, series in counts.items()}
        return results

    def timetable(self, values: Mapping[str, float], days: int) -> branching.Timetable:
        day = np.arange(days)
        risen = ((day - facts.BEFORE_THE_RISE) / values["rise_days"]).clip(0, 1)
        seeding, border = day < facts.SEEDING_DAYS, day >= facts.BORDER_OPENS
        seeds = seeding * values["seeds"] / facts.SEEDING_DAYS + border * values["border_per_day"]
        ages = facts.BY_AGE["seeds"].to_numpy()
        # Seeds are always tested as in the early days.
        rapid = np.outer(day >= facts.RAPID_TESTS, np.not_equal(SOURCES, "seed"))

        def switching(name: str, late: np.ndarray) -> np.ndarray:
            return np.where(late, values[f"{name}_late"], values[f"{name}_early"]).astype(float)

        return branching.Timetable(
            values["R_EI"] * (1 + values["rise"] * risen),
            (self._mixing_changes & (day >= facts.MIXING_CHANGES)).astype(np.int64),
            np.outer(seeds, ages / ages.sum()),
            np.where(border, facts.BORDER_INFECTIOUSNESS, 1.0),
            switching("p_test", rapid),
            switching("test_days", rapid),
            switching("c_isol", np.arange(days + branching.INFECTIOUS_DAYS) >= facts.RAPID_TESTS),
        )

    def moves(self, r_w: float, days: int) -> vaccination.Moves:
        """Those of vaccination, and the waning of immunity from infection."""
        if days not in self._schedules:
            _, moves = vaccination.schedule(self._doses, self.population.people, days)
            self._schedules[days] = moves
        origins, destinations, shares = self._schedules[days]
        steps = np.array([facts.COMPARTMENTS.index(name) for name in facts.PREVIOUSLY_INFECTED])
        return vaccination.Moves(
            np.append(origins, steps[:-1]),
            np.append(destinations, steps[1:]),
            np.concatenate([shares, np.full((*shares.shape[:2], steps.size - 1), r_w)], axis=-1),
        )


def disease(values: Mapping[str, float]) -> branching.Disease:
    """The generation time's weights add up to 1 over one day more than people transmit for."""
    ends = np.arange(branching.INFECTIOUS_DAYS + 2)
    passed = -np.expm1(-((ends / facts.GENERATION_SCALE) ** facts.GENERATION_SHAPE))
    return branching.Disease(
        np.diff(passed, prepend=0)[:-1] / passed[-1],
        facts.SUBCLINICAL_INFECTIOUSNESS,
        *(float(values[name]) for name in ("dispersion", "p_trace", "c_quar")),
    )


def _population(inputs: Inputs, immunity: pd.DataFrame) -> branching.Population:
    u, p_clin, p_hosp, ifr = (
        facts.BY_AGE[name].to_numpy(float, copy=True) for name in ("u", "p_clin", "p_hosp", "IFR")
    )
    infected, admitted, dead = 1 - immunity.to_numpy(float).T
    early, normal = contact_matrices(inputs.contacts, inputs.population)
    matrices = u[:, None] * np.array([early.T, (normal * facts.LATE_CONTACT_WEIGHTS).T])
    average = p_clin + facts.SUBCLINICAL_INFECTIOUSNESS * (1 - p_clin)
    radii = np.abs(np.linalg.eigvals(matrices * average)).max(axis=1)
    returns_to = ["Wb" if name == "S0" else "Wa" for name in facts.COMPARTMENTS]
    return branching.Population(
        np.array(inputs.population, float),
        vaccination.schedule(inputs.doses, inputs.population, 1)[0],
        infected.copy(),
        np.array([facts.COMPARTMENTS.index(name) for name in returns_to]),
        p_clin,
        np.outer(p_hosp / p_clin, [*admitted / infected, 0]),  # No seed is admitted.
        np.outer(ifr / p_hosp, [*dead / admitted, 0]),
        np.ascontiguousarray(matrices / radii[:, None, None]),
    )
