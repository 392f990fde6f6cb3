"""The compartments and flows of the BA.5 model, in the notation of the report."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import calib
from calib import blocks
from calib.data import nz_ba5 as facts
from calib.models.nz_ba5 import mixing, outcomes
from calib.models.nz_ba5.immunity import (
    AFTER_RECOVERY,
    BA5_TITRES,
    INFECTION,
    LADDER,
    SEVERE_DISEASE,
)
from calib.models.nz_ba5.inputs import DAYS_TO_PROTECTION, Inputs, doses_per_day
from calib.models.nz_ba5.parameters import DESCRIPTIONS, WHOLE_DAYS

LATENT_DAYS, INFECTIOUS_DAYS = 1, 2.3
TAU = 0.5  # The infectiousness of those without symptoms.
R_HAT = 1 / 0.54  # The rate of leaving R, relative to that of waning.
_BY_DOSES = ("0 doses", "1 dose", "2 doses", "3 doses")
_ORDINALS = ("first", "second", "third", "fourth")


def build(
    inputs: Inputs,
    horizon: int = facts.FITTED_DAYS,
    *,
    whole_days: bool = True,
    by_strata: bool = True,
) -> calib.Model:
    """``whole_days`` rounds the fitted dates and durations. ``by_strata`` adds those outputs."""
    end = facts.START + timedelta(horizon)
    m = calib.Model(facts.START, end, age=facts.AGES, immunity=LADDER.levels, status=LADDER.groups)
    p = {name: m.parameter(name, description=text) for name, text in DESCRIPTIONS.items()}
    if whole_days:
        p |= {name: np.floor(p[name] + 0.5) for name in WHOLE_DAYS}
    table = {name: m.array(column, "age") for name, column in facts.BY_AGE.items()}

    given = [
        totals.loc[str(facts.START - timedelta(DAYS_TO_PROTECTION))] for totals in inputs.doses
    ]
    at_least = np.array([inputs.population, *given[:3]])
    fresh = [LADDER.levels_of(group)[0] for group in _BY_DOSES]
    initial = pd.DataFrame(-np.diff(at_least, axis=0, append=0), fresh, list(facts.AGES))
    S = m.compartment("S", "immunity", "age", initial=initial.reindex(LADDER.levels, fill_value=0))
    E = m.compartment("E", "immunity", "age")
    # After onset a level matters only through its group, so 5 stand exactly for the report's 14.
    I, A, R = (m.compartment(name, "status", "age") for name in "IAR")
    status = m.array(LADDER.membership, "immunity", "status")
    N = m.compartment("N", "age", initial=inputs.population, counted=False)

    # Immunity against infection and severe disease (sections 3.4 and 3.6).
    ba5 = blocks.VariantEscape(m, facts.BA5_DOMINANT, sd=2)
    e_I, e_H = (
        ba5.blend(LADDER.protection(m, against), LADDER.protection(m, against, BA5_TITRES))
        for against in (INFECTION, SEVERE_DISEASE)
    )

    # Transmission (section 3.1). Seeds add to the force of infection, and to no compartment.
    seeding = blocks.normal_pulse(m, m.days_to(facts.SEEDING) + p["seed_offset"], sd=1.75)
    seeds = 1e-4 * m.array(inputs.population, "age") * seeding
    infectious = (I + TAU * A).by("age") + INFECTIOUS_DAYS * seeds
    force = _transmission(m, inputs, p, infectious) * table["u"] / (INFECTIOUS_DAYS * N)
    m.flow(S, E, rate=force * (1 - e_I))
    m.flow(E, I, mean_days=LATENT_DAYS, share=status * table["p_clin"])
    m.flow(E, A, mean_days=LATENT_DAYS, share=status * (1 - table["p_clin"]))
    m.flow(I, R, mean_days=INFECTIOUS_DAYS)
    m.flow(A, R, mean_days=INFECTIOUS_DAYS)

    # Waning and vaccination (section 3.2).
    r_p = p["r_w"] + ba5.waning(p["r_VOC"])
    LADDER.wane(m, S, {"2 doses": p["r_w"], "3 doses": p["r_w"], "infected": r_p})
    entries = {group: LADDER.entry("infected", titre) for group, titre in AFTER_RECOVERY.items()}
    m.flow(R, S, rate=R_HAT * r_p, share=m.array(entries, "status", "immunity"))
    doses = [
        blocks.Dose(
            m.series(doses_per_day(totals, horizon), "age", between="linear", name=f"{nth}_doses"),
            LADDER.to_top(old, new),
            before,
        )
        for nth, totals, before, old, new in zip(
            _ORDINALS, inputs.doses, given, _BY_DOSES, (*_BY_DOSES[1:], "3 doses"), strict=True
        )
    ]
    V = blocks.vaccination(
        m, S, doses[:3], booster=doses[3], after_infection=LADDER.to_top("infected"), population=N
    )

    # Population dynamics (section 3.5).
    mu = table["mu_per_1000_per_year"] / 1000
    blocks.ageing(m, [S, E, I, A, R, N, *V], years=5, deaths_per_year=mu)
    for newborn in (S.sel(age="0-4", immunity="0 doses"), N.sel(age="0-4")):
        m.imports(newborn, facts.BIRTHS_PER_YEAR / 365.25)

    # Clinical pathways (section 3.3).
    onsets = E / LATENT_DAYS
    risks = outcomes.Risks(
        reported=p["p_test_clin"] * (table["p_clin"] + 0.4 * (1 - table["p_clin"])),
        admitted=p["alpha_IHR"] * table["IHR"],
        fatal=p["alpha_IFR"] * table["IFR"],
        severity=(1 - e_H) / (1 - e_I),
    )
    outcomes.add(m, onsets, risks, N, by_strata)
    return m


def _transmission(
    m: calib.Model, inputs: Inputs, p: dict[str, calib.Quantity], infectious: calib.Quantity
) -> calib.Quantity:
    """U(t) R_EI(t) times the contacts that the infectious make with each age."""
    relaxation = m.days_to(facts.RELAXATION) + p["ramp_start_offset"]
    R_EI = m.ramp(relaxation, p["ramp_days"] - 1, p["R1"], p["R2"], name="R_EI")
    # Outside 0 to 1 the solve must fail, since U would be extrapolated.
    alpha_M = m.array(pt.switch((p["alpha_M"] >= 0) & (p["alpha_M"] <= 1), p["alpha_M"], np.nan))
    b = m.ramp(relaxation, p["contact_ramp_days"], 0, alpha_M, name="contacts_relaxed")
    M0, M1 = mixing.contact_matrices(inputs.contacts, inputs.population)
    u, p_clin = facts.BY_AGE["u"], facts.BY_AGE["p_clin"]
    generation = np.outer(u, p_clin + TAU * (1 - p_clin))
    U = mixing.inverse_radius(generation * M0.T, generation * M1.T, b)
    early = m.matrix(M0.T, "age", name="early_contacts")
    change = m.matrix((M1 - M0).T, "age", name="change_in_contacts")
    return U * R_EI * ((early + b * change) @ infectious)
