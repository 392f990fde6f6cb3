"""The Australian model's parameters and the authors' priors for them."""

from typing import Any

import pymc as pm

DESCRIPTIONS = {
    "contact_rate": "Chance of infection per contact",
    "latent_period": "Days from infection to being infectious",
    "infectious_period": "Days infectious",
    "natural_immunity_period": "Days immune after infection",
    "start_cdr": "Share of cases detected until February 2022",
    "imm_infect_protect": "Protection of the immune or vaccinated against infection",
    "imm_prop": "Share of people who are immune",
    "vacc_immune_period": "Days protected after a dose",
    "ifr_adjuster": "Multiplier of the infection fatality ratios",
    "ba2_rel_ifr": "Fatality of BA.2 relative to the other strains",
    "ba1_seed_time": "Arrival of BA.1, in days since 31 December 2019",
    "ba2_seed_time": "Arrival of BA.2, in days since 31 December 2019",
    "ba5_seed_time": "Arrival of BA.5, in days since 31 December 2019",
    "ba2_escape": "Escape of BA.2 from earlier strains' immunity",
    "ba5_escape": "Escape of BA.5 from earlier strains' immunity",
    "wa_reopen_period": "Days that Western Australia took to reopen",
    "notifs_mean": "Mean days from onset to notification",
    "deaths_mean": "Mean days from onset to death",
    "notifications_ma_dispersion": "Negative binomial dispersion of cases",
    "deaths_ma_dispersion": "Negative binomial dispersion of deaths",
}

UNITS = {name: "days" for name in DESCRIPTIONS if name.endswith(("_period", "_time", "_mean"))}

# The values from which `inputs=synthetic` simulates its observations, with variant `mob`.
SYNTHETIC_TRUTH = {
    "contact_rate": 0.055,
    "latent_period": 2.5,
    "infectious_period": 3.5,
    "natural_immunity_period": 120,
    "start_cdr": 0.3,
    "imm_infect_protect": 0.5,
    "imm_prop": 0.5,
    "ifr_adjuster": 2.2,
    "ba2_rel_ifr": 0.7,
    "ba1_seed_time": 615,
    "ba2_seed_time": 645,
    "ba5_seed_time": 695,
    "ba2_escape": 0.45,
    "ba5_escape": 0.5,
    "wa_reopen_period": 50,
    "notifs_mean": 4,
    "deaths_mean": 16,
    "notifications_ma_dispersion": 60,
    "deaths_ma_dispersion": 120,
}


def _gamma(shape: float, scale: float) -> Any:
    return pm.Gamma.dist(alpha=shape, beta=1 / scale)


def priors(vaccination: bool) -> dict[str, Any]:
    """The comments give what the authors fitted each distribution to."""
    escape = pm.Beta.dist(8.687289731835, 13.030934597753)  # Mean 0.4, mostly 0.2 to 0.6.
    everything = {
        "contact_rate": pm.Uniform.dist(0.02, 0.15),
        "latent_period": _gamma(56.644794623088, 0.044927826596),  # Mode 2.5, 99.5% below 3.5.
        "infectious_period": _gamma(50.343608501986, 0.070931177808),  # Mode 3.5, 99.5% below 5.
        "natural_immunity_period": _gamma(2.511155046853, 119.114256484),  # Mode 180, below 1,000.
        "start_cdr": pm.Uniform.dist(0.1, 0.6),
        "imm_infect_protect": pm.Uniform.dist(0, 1),
        "imm_prop": pm.Uniform.dist(0, 1),
        "vacc_immune_period": _gamma(5.415727233350, 13.587796678320),  # Mode 60, below 180.
        "ifr_adjuster": pm.TruncatedNormal.dist(1, 2, lower=0.2),
        "ba2_rel_ifr": pm.TruncatedNormal.dist(0.7, 0.15, lower=0.2),
        "ba1_seed_time": pm.Uniform.dist(580, 625),
        "ba2_seed_time": pm.Uniform.dist(625, 660),
        "ba5_seed_time": pm.Uniform.dist(660, 740),
        "ba2_escape": escape,
        "ba5_escape": escape,
        "wa_reopen_period": pm.Uniform.dist(30, 75),
        "notifs_mean": _gamma(19.510307049179, 0.213733258973),  # Mean 4.17, 99.5% below 7.
        "deaths_mean": _gamma(226.254540249881, 0.070407427226),  # Mean 15.93, below 18.79.
        "notifications_ma_dispersion": pm.Uniform.dist(10, 140),
        "deaths_ma_dispersion": pm.Uniform.dist(60, 200),
    }
    del everything["imm_prop" if vaccination else "vacc_immune_period"]
    return everything
