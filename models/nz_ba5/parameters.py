"""The parameters of the BA.5 model, and the authors' priors for them."""

from typing import Any

import pymc as pm

DESCRIPTIONS = {
    "seed_offset": "Days from 19 January 2022 to the seeding",
    "R1": "Reproduction number without immunity, before contacts relax",
    "R2": "Reproduction number without immunity, after contacts relax",
    "ramp_days": "Days over which the reproduction number rises",
    "ramp_start_offset": "Days from 10 March 2022 until contacts begin to relax",
    "p_test_clin": "Share of symptomatic infections that are reported",
    "alpha_IFR": "Multiplier of the infection fatality ratios",
    "alpha_IHR": "Multiplier of the infection hospitalisation ratios",
    "alpha_M": "How far mixing by age returns to its old pattern, from 0 to 1",
    "contact_ramp_days": "Days over which mixing by age changes",
    "r_w": "Steps of waning a day",
    "r_VOC": "Escape of BA.5, in steps of waning after an earlier infection",
}

RANGES = {
    "seed_offset": (-3, 3),
    "R1": (2.015, 2.405),
    "R2": (2.925, 4.875),
    "ramp_days": (35, 75),
    "ramp_start_offset": (-5, 5),
    "p_test_clin": (0.35, 0.75),
    "alpha_IFR": (0.5, 1.5),
    "alpha_IHR": (0.5, 1.5),
    "alpha_M": (0, 0.8),
    "contact_ramp_days": (50, 90),
    "r_w": (0.0027, 0.0063),
}
WHOLE_DAYS = ("seed_offset", "ramp_days", "ramp_start_offset", "contact_ramp_days")

# The values from which `inputs=synthetic` simulates its observations.
SYNTHETIC_TRUTH = {
    "seed_offset": 1,
    "R1": 2.3,
    "R2": 4.0,
    "ramp_days": 56,
    "ramp_start_offset": -1,
    "p_test_clin": 0.6,
    "alpha_IFR": 0.8,
    "alpha_IHR": 1.2,
    "alpha_M": 0.5,
    "contact_ramp_days": 70,
    "r_w": 0.005,
}


def priors() -> dict[str, Any]:
    """Uniform. Whole days reach half a day further each way, so all round equally often."""
    margins = dict.fromkeys(WHOLE_DAYS, 0.5)
    return {
        name: pm.Uniform.dist(low - margins.get(name, 0), high + margins.get(name, 0))
        for name, (low, high) in RANGES.items()
    }
