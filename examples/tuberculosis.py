"""An invented model of tuberculosis over two centuries, with synthetic data. Rates are per year."""

import numpy as np
import pandas as pd
import pymc as pm

import calib
from calib.likelihoods import LogError, NegativeBinomial

m = calib.Model.in_years(1850, 2035, age=["0-4", "5-14", "15-34", "35-49", "50+"])
S = m.compartment("S", "age", initial=[140e3, 220e3, 320e3, 160e3, 160e3])
I = m.compartment("I", "age", initial=[0, 0, 100, 0, 0])  # Active disease.
E, L, T, R = (m.compartment(name, "age") for name in "ELTR")  # Early, late, treated, recovered.

m.births(S.sel(age="0-4"), 0.03)
deaths = [0.02, 0.002, 0.004, 0.008, 0.05]
calib.blocks.ageing(m, [S, E, L, I, T, R], [5, 10, 20, 15], deaths_per_year=deaths)

beta = m.parameter("beta", description="Infections by one infectious person", unit="a year")
for source, susceptibility in ((S, 1), (L, 0.3), (R, 0.6)):
    m.infection(source, E, by={I: m.array([0, 0, 1, 1, 1], "age")}, rate=susceptibility * beta)

progression = m.parameter("progression", description="Factor on early progression")
m.flow(E, I, rate=progression * m.array([2.4, 2.0, 0.1, 0.1, 0.1], "age"))
m.flow(E, L, rate=[4.4, 4.4, 2, 2, 2])
m.flow(L, I, rate=[0.0001, 0.0023, 0.0012, 0.0012, 0.0012])
detection = m.parameter("detection", description="Final rate of detection", unit="a year")
notified = m.flow(I, T, rate=detection / (1 + np.exp(-0.12 * (m.time - 1990))))
m.flow(T, R, rate=2)
m.flow(I, R, rate=0.2)
m.exit(I, rate=0.2)

m.output("notifications", notified.sum().per_period, "Notified cases")
m.output("prevalence", 1e5 * I.sum() / m.population(), "Active cases", unit="per 100,000")

truth = {"beta": 12, "detection": 1, "progression": 1}
mean, rng = calib.Study(m).simulate(truth).to_pandas(), np.random.default_rng(1)
mean = mean.set_axis(mean.index.year)
expected = mean["notifications"].loc[2000:2020]
counts = pd.Series(rng.poisson(rng.gamma(200, expected / 200)), expected.index)
surveys = mean["prevalence"].loc[[2007, 2016]] * rng.lognormal(0, 0.1, 2)

priors = {
    "beta": pm.LogNormal.dist(np.log(10), 0.5),
    "detection": pm.LogNormal.dist(0, 0.5),
    "progression": pm.LogNormal.dist(0, 0.3),
}
targets = [NegativeBinomial("notifications", counts, 200), LogError("prevalence", surveys, 0.1)]
study = calib.Study(m, priors, targets, defaults=truth, synthetic=True)
