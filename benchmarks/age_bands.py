"""One SEIR model in 48 age groups, with as many parameters as are asked for, and simulated data.

All but two parameters are susceptibilities, each shared by neighbouring groups. So a solve costs
the same whatever their number.
"""

import numpy as np
import pymc as pm

import calib
from calib.likelihoods import NegativeBinomial

AGES = np.arange(48)


def study(parameters: int = 17) -> calib.Study:
    bands = parameters - 2
    m = calib.Model("2024-01-01", "2024-04-21", age=AGES.tolist(), band=list(range(bands)))
    seeds = m.parameter("seeds") * m.array(np.ones(AGES.size), "age")
    S = m.compartment("S", "age", initial=1e5 - seeds)
    E, I = m.compartment("E", "age", initial=seeds), m.compartment("I", "age")
    contacts = 0.02 + np.exp(-abs(AGES[:, None] - AGES) / 4)
    susceptibility = m.parameter("susceptibility", "band").values[AGES * bands // AGES.size]
    rate = 0.45 * m.array(susceptibility, "age")
    infection = m.infection(S, E, by=I, rate=rate, contacts=contacts / contacts.sum(axis=1).mean())
    m.flow(E, I, rate=1 / 3)
    m.flow(I, m.compartment("R", "age"), rate=1 / 4)
    m.output("cases", m.parameter("detected") * infection.daily)
    rng = np.random.default_rng(1)
    truth = {"seeds": 20, "detected": 0.2, "susceptibility": rng.lognormal(0, 0.2, bands)}
    weekly = calib.Study(m).simulate(truth)["cases"].to_pandas().resample("7D").sum()
    data = weekly.map(lambda mean: rng.poisson(rng.gamma(10, mean / 10)))
    priors = {
        "seeds": pm.LogNormal.dist(3, 1),
        "detected": pm.Beta.dist(2, 6),
        "susceptibility": pm.LogNormal.dist(0, 0.2),
    }
    targets = [NegativeBinomial("cases", data, 10, period="week")]
    return calib.Study(m, priors, targets, synthetic=True)
