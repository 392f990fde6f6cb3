"""The parameters of the reinfection model: their meanings, limits, published values and priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pymc as pm

import calib
from calib.data import nz_reinfection as facts


class About(NamedTuple):
    description: str
    least: float = 0
    most: float = 1


PARAMETERS = {
    "R_EI": About("Reproduction number without immunity or isolation, until 8 March", 0, 20),
    "rise": About("Rise in R_EI from 9 March, as a share of it", -1, 10),
    "rise_days": About("Days that the rise takes", 1, 1000),
    "dispersion": About("Shape of the gamma distribution of infectiousness", 0.01, 1e6),
    "seeds": About("Expected infections from outside in the first week", 0, 1e6),
    "border_per_day": About("Expected infections from abroad a day, from 31 March", 0, 1e5),
    "p_test_early": About("Share of clinical infections tested, until 22 February"),
    "p_test_late": About("Share of clinical infections tested, from 23 February"),
    "test_days_early": About("Mean days from onset to a test, until 22 February", 0, 100),
    "test_days_late": About("Mean days from onset to a test, from 23 February", 0, 100),
    "c_isol_early": About("Relative transmission in isolation, until 22 February"),
    "c_isol_late": About("Relative transmission in isolation, from 23 February"),
    "c_quar": About("Relative transmission in quarantine"),
    "p_trace": About("Share of a case's infected contacts who are traced"),
    "r_w": About("Share who take a step of waning each day, after infection"),
}

# The values from which `inputs=synthetic` simulates its cases. The rest are the paper's.
SYNTHETIC_TRUTH = {"R_EI": 2.7, "seeds": 300.0, "p_test_early": 0.25, "p_test_late": 0.6}


def published(variant: str, waning: str) -> dict[str, float]:
    return {
        "R_EI": 2.475,
        "rise": facts.RISES[variant] / 75,
        "rise_days": facts.RISES[variant],
        "dispersion": 0.5,
        "seeds": 500,
        "border_per_day": 50,
        "p_test_early": 0.3,
        "p_test_late": 0.5,
        "test_days_early": 4,
        "test_days_late": 1.5,
        "c_isol_early": 0.2,
        "c_isol_late": 0.5,
        "c_quar": 0.5,
        "p_trace": 0.25,
        "r_w": 1 / facts.WANING[waning].days,
    }


def priors() -> dict[str, Any]:
    """For what the authors tuned by hand to the first wave's cases."""
    return {
        "R_EI": pm.Uniform.dist(1.8, 3.4),
        "seeds": pm.LogNormal.dist(6.2, 0.8),  # A median near 500; 95% from 100 to 2,400.
        "p_test_early": pm.Uniform.dist(0.05, 0.7),
        "p_test_late": pm.Uniform.dist(0.2, 0.9),
    }


def require_possible(values: Mapping[str, float]) -> None:
    for name, (description, least, most) in PARAMETERS.items():
        if not least <= values[name] <= most:
            raise calib.ModelError(
                f"{name} is {values[name]:g} ({description[0].lower()}{description[1:]}). Give it "
                f"a value, or a prior, from {least:,.10g} to {most:,.10g}."
            )
