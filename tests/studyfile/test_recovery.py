"""A joint fit recovers an epidemic that was simulated without calib."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import calib

STUDY = """format = 1
[model]
starter = "seir"
country = "Austria"
ages = [0, 20, 65]
start = 2021-01-01
step_days = 14
varies_from = 2021-01-15
by_age = ["detected", "fatality_ratio"]

[priors]
r0 = "95% between 1 and 3"
initial_infected = "95% between 100 and 100000"
transmission_sd = "95% between 0.04 and 0.4"
detected = "95% between 5% and 80%"
fatality_ratio = [
  "95% between 0.001% and 0.1%",
  "95% between 0.02% and 2%",
  "95% between 0.3% and 20%",
]
deaths_delay = "95% between 10 and 30"

[fixed]
initial_immune = 0
latent_days = 2.5
infectious_days = 3.5
cases_delay = 6
cases_delay_sd = 3
deaths_delay_sd = 8

[targets.cases]
file = "counts.csv"
value = "cases"
by = "age"

[targets.deaths]
file = "counts.csv"
value = "deaths"
by = "age"

[targets.seroprevalence]
file = "survey.csv"
value = "positive"
total = "tested"
by = "age"
sensitivity = 0.9
lag = 14
"""
DAYS, DETECTED, FATAL = 150, np.array([0.15, 0.3, 0.45]), np.array([1e-4, 2e-3, 0.04])


def transmission(t):
    return 1.7 * (1 - 0.45 / (1 + np.exp(-(t - 55) / 7)) + 0.15 / (1 + np.exp(-(t - 110) / 8)))


def epidemic(people, contacts):
    """Daily infections, susceptibles and Rt, from SciPy's solver."""
    mixing = contacts / np.abs(np.linalg.eigvals(contacts)).max()

    def change(t, y):
        s, e1, e2, i1, i2 = y.reshape(5, 3)
        new = transmission(t) / 3.5 * s * (mixing @ ((i1 + i2) / people))
        moves = [new, e1 * 2 / 2.5, e2 * 2 / 2.5, i1 * 2 / 3.5, i2 * 2 / 3.5]
        return np.concatenate([-new, *(-np.diff(moves, axis=0))])

    seeds = 3000 * people / people.sum()
    start = np.concatenate([people - seeds, seeds * 2.5 / 6, 0 * seeds, seeds * 3.5 / 6, 0 * seeds])
    s = integrate.solve_ivp(change, (0, DAYS), start, t_eval=np.arange(DAYS + 1), rtol=1e-9).y[:3].T
    radii = [np.abs(np.linalg.eigvals(row[:, None] * mixing / people)).max() for row in s[:-1]]
    return -np.diff(s, axis=0), s, transmission(np.arange(DAYS)) * radii


def delayed(counts, mean, sd):
    shares = np.diff(stats.gamma.cdf(np.arange(-0.5, DAYS), (mean / sd) ** 2, scale=sd**2 / mean))
    return np.transpose([np.convolve(column, shares)[:DAYS] for column in counts.T])


@pytest.mark.slow
def test_cases_deaths_and_a_serosurvey_by_age_give_back_the_truth(tmp_path):
    people, contacts = calib.data.demography("Austria", [0, 20, 65], 2021)
    infections, susceptible, rt = epidemic(people.to_numpy(), contacts.to_numpy())
    rng, dates = np.random.default_rng(1), pd.date_range("2021-01-01", periods=DAYS)
    means = {
        "cases": delayed(infections * DETECTED, 6, 3),
        "deaths": delayed(infections * FATAL, 19, 8),
    }
    counts = {
        name: rng.negative_binomial(40, 40 / (40 + mean)).ravel() for name, mean in means.items()
    }
    pd.DataFrame(
        counts, pd.MultiIndex.from_product([dates, people.index], names=["date", "age"])
    ).to_csv(tmp_path / "counts.csv")
    positive = rng.binomial(2000, 0.9 * (1 - susceptible[[76, 126]] / people.to_numpy())).ravel()
    index = pd.MultiIndex.from_product([dates[[90, 140]], people.index], names=["date", "age"])
    pd.DataFrame({"positive": positive, "tested": 2000}, index).to_csv(tmp_path / "survey.csv")
    (tmp_path / "study.toml").write_text(STUDY)

    fit = calib.load(tmp_path).fit(seed=1)
    assert fit.converged
    truth = {
        "r0": transmission(0),
        "initial_infected": 3000,
        "deaths_delay": 19,
        "cases_dispersion": 40,
        "deaths_dispersion": 40,
    }
    for name, values in (("detected", DETECTED), ("fatality_ratio", FATAL)):
        truth |= {f"{name}[{age}]": value for age, value in zip(people.index, values, strict=True)}
    summary, truth = fit.summary(), pd.Series(truth)
    table = summary.loc[truth.index, ["mean", "sd", "q2.5", "q97.5"]].assign(truth=truth)
    low, median, high = fit.outputs["rt"].quantile([0.025, 0.5, 0.975], "sample").values
    inside, worst = np.mean((low <= rt) & (rt <= high)), np.abs(median - rt)[:-14].max()
    print(
        table,
        f"Rt: inside on {inside:.0%} of days, off by at most {worst:.3f}",
        fit.info["timings"],
        sep="\n",
    )
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
    assert truth.between(table["q2.5"], table["q97.5"]).mean() > 0.8
    assert (table["sd"] / truth).filter(like="detected").max() < 0.1
    assert inside > 0.85 and worst < 0.08


def one_wave(r0, days):
    """Daily cases and Rt in a million people, with the periods and delay that `init` assumes."""

    def change(_, y):
        moves = np.array(
            [r0 / 3.5 * y[0] * (y[3] + y[4]) / 1e6, *(y[1:] * 2 / [2.5, 2.5, 3.5, 3.5])]
        )
        return [-moves[0], *-np.diff(moves)]

    start = [1e6 - 200, 50, 50, 50, 50]
    s = integrate.solve_ivp(change, (0, days), start, t_eval=np.arange(days + 1), rtol=1e-9).y[0]
    shares = np.diff(stats.gamma.cdf(np.arange(-0.5, 60), 4, scale=1.5))
    columns = {"cases": 0.3 * np.convolve(-np.diff(s), shares)[:days], "rt": r0 * s[:-1] / 1e6}
    return pd.DataFrame(columns, pd.date_range("2021-12-10", periods=days))["2022-01-01":]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["monthly", "cumulative"])
def test_the_commands_run_unedited_and_give_back_the_truth(command_line, kind):
    rng = np.random.default_rng(1)
    if kind == "monthly":
        truth, until, flags = one_wave(1.12, 450), "2023-02-28", ""
        means = truth["cases"][:"2022-12-31"].resample("MS").sum()
        counts = pd.Series(
            rng.negative_binomial(100, 100 / (100 + means)), means.index.strftime("%Y-%m")
        )
    else:
        truth, until, flags = one_wave(1.3, 180), "2022-05-20", "--cumulative"
        totals = truth["cases"].cumsum().iloc[np.cumsum(rng.integers(1, 11, 20))]
        means = np.diff(totals, prepend=0)
        counts = pd.Series(rng.negative_binomial(100, 100 / (100 + means)).cumsum(), totals.index)
    counts.rename("cases").rename_axis("month" if kind == "monthly" else "date").to_csv("x.csv")
    for command in (
        f"init study --data x.csv --population 1000000 {flags}",
        "fit study --seed 1 --out run",
        f"forecast run --until {until} --out ahead",
        "backtest study --seed 1 --cutoffs 1 --out back",
    ):
        status, _, err = command_line(command)
        assert status == 0, err
    fit = calib.open_run("run")
    outputs = (
        fit.forecast(until, cores=1).outputs.isel(scenario=0).sel(date=slice("2022-01-01", None))
    )
    for name, width in (("rt", 0.1), ("cases", 0.25)):
        low, median, high = outputs[name].quantile([0.005, 0.5, 0.995], "sample").values
        true = truth[name][:until].to_numpy()
        assert ((low <= true) & (true <= high)).mean() > 0.95
        # With 10% noise in each count, the median is within 25%, and Rt within 10%, on most days.
        assert np.quantile(np.abs(np.log(median / true)), 0.7) < width
    scores = pd.read_csv("back/backtest.csv")
    assert len(scores) >= 2 and scores["inside_95"].mean() > 0.5
