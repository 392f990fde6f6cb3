"""Three published stochastic models, in the public language, for the tests and the benchmark.

Consett and the boarding school are as in King and Ionides's course, Simulation-based inference for
epidemiological dynamics. London is that of He, Ionides and King (2010).
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import calib
from calib.likelihoods import Custom, NegativeBinomial, Poisson

CONSETT = {"beta": 4.020681, "gamma": 2, "rho": 0.06082146, "eta": 0.5552644}
SCHOOL = {"beta": 0.004399016, "mu": 1.696493, "rho": 0.8985627}
LONDON = {"r0": 56.8, "amplitude": 0.554, "alpha": 0.976, "iota": 2.9, "cohort": 0.557}
LONDON |= {"sigma": 28.9, "gamma": 30.4, "mu": 0.02, "noise": 0.0878, "rho": 0.488, "psi": 0.116}
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]


def consett(folder):
    reports = pd.read_csv(folder / "consett_1948.csv", index_col="week")["cases"].loc[1:42]
    m = calib.Model.undated(0, 41, unit="weeks")
    beta, gamma, rho, eta = map(m.parameter, CONSETT)
    S, I = m.compartment("S", initial=eta * 38_000), m.compartment("I", initial=1)
    m.infection(S, I, by=I, rate=beta, population=38_000)
    m.output("reports", rho * m.exit(I, rate=gamma).per_period)
    m.stochastic(steps_per_day=1)
    target = NegativeBinomial("reports", reports.set_axis(reports.index - 1), 10, period=1)
    return calib.Study(m, CONSETT, [target])


def school(folder):
    in_bed = pd.read_csv(folder / "bsflu.csv", index_col="day")["B"]
    m = calib.Model.undated(0, 14, unit="days")
    beta, mu, rho = map(m.parameter, SCHOOL)
    S, I, B = m.compartment("S", initial=762), m.compartment("I", initial=1), m.compartment("B")
    m.infection(S, I, by=I, rate=beta, population=1)
    m.flow(I, B, rate=mu)
    m.exit(B, rate=512 / 1540)
    m.output("in_bed", rho * B + 1e-6)
    m.stochastic(steps_per_day=12)
    priors = {
        "beta": pm.LogNormal.dist(np.log(0.004), 0.5),
        "mu": pm.LogNormal.dist(0, 0.7),
        "rho": pm.Uniform.dist(0.5, 1),
    }
    return calib.Study(m, priors, [Poisson("in_bed", in_bed, aggregate="mean")], defaults=SCHOOL)


def _rounded_normal(observed, model, rho, psi):
    sd = pt.sqrt(2 * model * (1 - rho + psi**2 * model)) + 1e-18
    upper, lower = (pt.erfc((model - observed - half) / sd) / 2 for half in (0.5, -0.5))
    return pt.log(upper - pt.switch(observed > 0, lower, 0) + 1e-18)


def london(folder):
    cases = pd.read_csv(folder / "london_measles.csv", index_col="time")["cases"]
    known = pd.read_csv(folder / "london_covariates.csv", index_col="time")
    dt = 1 / 365.25
    start = cases.index[0] - 7 * dt
    weeks = start + 7 * dt * np.arange(cases.size)
    m = calib.Model.undated(start, weeks[-1], every=7 * dt, unit="years")
    r0, amplitude, alpha, iota, cohort, sigma, gamma, mu, noise, rho, _ = map(m.parameter, LONDON)
    people, births = (m.series(known[name], between="linear") for name in ("pop", "birthrate"))
    shares = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
    sizes = np.interp(start, known.index, known["pop"]) * shares / shares.sum()
    S, E, I = (m.compartment(name, initial=size) for name, size in zip("SEI", sizes, strict=False))

    is_admission = abs(m.time % 1 - 251 / 365) < dt / 2
    m.imports(S, births * (1 - cohort + cohort * is_admission / dt))
    day = m.time % 1 * 365.25
    in_term = sum((day >= first) & (day <= last) for first, last in TERMS)
    season = 1 + amplitude * (in_term * 0.2411 / 0.7589 - (1 - in_term))
    beta = r0 * season * (1 - np.exp(-(gamma + mu) * dt)) / dt
    m.flow(S, E, rate=beta * (I + iota) ** alpha / people * m.gamma_noise(noise))
    m.flow(E, I, rate=sigma)
    m.output("cases", rho * m.exit(I, rate=gamma).per_period)
    m.exit([S, E, I], rate=mu)
    m.stochastic(steps_per_day=1)
    arguments = {"rho": "rho", "psi": "psi"}
    data = cases.set_axis(weeks)
    target = Custom("cases", data, _rounded_normal, arguments=arguments, period=7 * dt)
    return calib.Study(m, LONDON, [target])
