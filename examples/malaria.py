"""An invented model of endemic malaria, with synthetic monthly counts. Rates are per month."""

import numpy as np
import pandas as pd
import pymc as pm

import calib
from calib.likelihoods import Binomial, NegativeBinomial

PEOPLE = 50_000
m = calib.Model.in_months("2015-01", "2022-12")
S, I = m.compartment("S", initial=PEOPLE), m.compartment("I")
Sv, Ev, Iv = (m.compartment(name, counted=False) for name in ("Sv", "Ev", "Iv"))  # Mosquitoes.

density = m.parameter("density", description="Mosquitoes for each person")
season = m.seasonal(m.parameter("amplitude", description="Strength of the season"), "2015-04-15")
life, between_bites = m.duration(10, "days"), m.duration(4, "days")
m.imports(Sv, density * PEOPLE * season / life)
m.exit([Sv, Ev, Iv], mean_time=life)
m.flow(Ev, Iv, rate=1 / m.duration(11, "days"))

nets = m.parameter("nets", description="Share of bites that nets prevent", unit="share")
bites = m.step("2020-01-01", 1, 1 - nets) / between_bites
infections = m.infection(S, I, by=Iv, rate=0.1 * bites)
m.infection(Sv, Ev, by=I, rate=0.2 * bites)
m.flow(I, S, mean_time=5)
m.start_endemic()

reported = m.parameter("reported", description="Share of infections reported", unit="share")
m.output("cases", reported * infections.per_period, "Reported cases")
m.output("prevalence", I / PEOPLE, "People infected", unit="share")

truth = {"density": 1.5, "amplitude": 0.8, "nets": 0.25, "reported": 0.2}
mean, rng = calib.Study(m).simulate(truth).to_pandas(), np.random.default_rng(1)
cases = pd.Series(rng.poisson(rng.gamma(30, mean["cases"] / 30)), mean.index)
dates = pd.to_datetime(["2016-06-01", "2019-06-01", "2022-06-01"])
positive = pd.Series(rng.binomial(800, mean["prevalence"][dates]), dates)

priors = {
    "density": pm.LogNormal.dist(np.log(2), 0.5),
    "amplitude": pm.HalfNormal.dist(1),
    "nets": pm.Beta.dist(2, 4),
    "reported": pm.Beta.dist(2, 4),
}
targets = [
    NegativeBinomial("cases", cases, 30, period="month"),
    Binomial("prevalence", positive, 800),
]
study = calib.Study(m, priors, targets, defaults=truth, synthetic=True)
