"""The BA.5 model's 14 levels of immunity (the report's Table 1), and their curves (Figure 6)."""

from typing import Any

import xarray as xr

from calib.blocks import ImmunityLadder, Protection
from calib.data.nz_ba5 import ESCAPE

LADDER = ImmunityLadder(
    {"2 doses": 0.2, "3 doses": 0.4, "infected": 35},
    rungs=4,
    fold=10,
    unprotected=["0 doses", "1 dose"],
)
INFECTION = Protection(half=0.2, slope=2.94)
SEVERE_DISEASE = Protection(half=0.03, slope=2.94, floor=0.5)

# Titres against BA.5, relative to those against BA.2.
BA5_TITRES = {"2 doses": 0.4, "3 doses": 0.4}

# The titre after recovery, by what people had before.
AFTER_RECOVERY = {"0 doses": 4, "1 dose": 4, "2 doses": 15, "3 doses": 35, "infected": 35}


def immunity_curves(
    r_w: Any, r_VOC: float = ESCAPE["baseline"], days: int = 365
) -> dict[str, dict[str, xr.DataArray]]:
    """Mean protection by days since a dose or a BA.2 infection, for `calib.blocks.plot_immunity`.

    ``r_w`` is one rate of waning, or a fit's draws of it. Against BA.5, the previously infected
    have been through the variant's burst of waning.
    """
    recovered = {"0 or 1 doses": "0 doses", "2 doses": "2 doses", "3 doses": "3 doses"}
    panels = {}
    for variant, scales, escape in (("BA.2", {}, 0.0), ("BA.5", BA5_TITRES, r_VOC)):
        for outcome, against in (("Infection", INFECTION), ("Severe disease", SEVERE_DISEASE)):
            panel = {
                doses: LADDER.curve(doses, against, r_w, days=days, scale=scales.get(doses, 1))
                for doses in ("2 doses", "3 doses")
            }
            for label, group in recovered.items():
                panel[f"{label} and BA.2"] = LADDER.curve(
                    "infected", against, r_w, days=days, titre=AFTER_RECOVERY[group], escape=escape
                )
            panels[f"{outcome} with {variant}"] = panel
    return panels
