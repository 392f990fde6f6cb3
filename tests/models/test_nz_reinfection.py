"""The reinfection model against mathematics, a literal version of itself, and the paper."""

import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import calib
from calib.data import nz_reinfection as facts
from calib.data.nz_ba5 import AGES
from calib.models.nz_ba5.inputs import Inputs, read_inputs
from calib.models.nz_ba5.synthetic import synthetic_inputs
from calib.models.nz_reinfection import branching, vaccination
from calib.models.nz_reinfection.epidemic import Epidemic, disease
from calib.models.nz_reinfection.parameters import SYNTHETIC_TRUTH, published
from calib.papers import nz_reinfection as paper

OUTPUTS = ["infections", "cases", "admissions", "deaths", "occupancy"]
TOLERANCES = {"infections": 0.02, "cases": 0.02, "admissions": 0.06, "deaths": 0.12}
# From run to run. A slow test measures them again.
PEAK_SD = {"cases": 610, "day": 1.9, "beds": 28, "second_cases": 430, "second_day": 1.8}
BEDS_SD_WITH_PUBLIC_DOSES = 33
PAPER = published("A", "baseline")
UNCHECKED = {"p_test_early": 0, "p_test_late": 0, "c_isol_early": 1, "c_isol_late": 1, "c_quar": 1}
UNCHECKED |= {"rise": 0, "border_per_day": 0}
WEIGHTS = np.diff(stats.weibull_min(2.826, scale=3.7016).cdf(np.arange(15)))
P_CLIN = facts.BY_AGE["p_clin"].to_numpy()
NO_DOSES = pd.DataFrame(0.0, pd.to_datetime(["2021-01-01"]), AGES)


def unvaccinated(people_of_each_age, immunity=facts.WANING["baseline"].immunity):
    inputs = Inputs(np.full(16, people_of_each_age), np.ones((16, 16)), [NO_DOSES] * 3)
    return Epidemic(inputs, immunity, mixing_changes=False)


def parts(epidemic, values, days):
    timetable, moves = epidemic.timetable(values, days), epidemic.moves(values["r_w"], days)
    return [epidemic.population, disease(values), timetable, moves]


@pytest.fixture(scope="module")
def study():
    return calib.load("nz_reinfection", inputs="synthetic")


@pytest.fixture(scope="module")
def year(study):
    return study.simulate(seed=3)


# Mathematics


def test_early_growth_solves_the_euler_lotka_equation():
    values = PAPER | UNCHECKED | {"R_EI": 1.8, "seeds": 5000}
    daily = unvaccinated(1e12)(values, 48, np.random.default_rng(1))["infections"]
    rate = optimize.brentq(lambda r: 1.8 * WEIGHTS @ np.exp(-r * np.arange(1, 15)) - 1, 0, 1)
    assert np.log(daily[47] / daily[30]) / 17 == pytest.approx(rate, rel=0.01)


def test_the_attack_rates_solve_the_final_size_equation():
    for_life = facts.WANING["baseline"].immunity
    for_life.loc["Wa":] = 1 - 1e-12
    epidemic = unvaccinated(1e6, for_life)
    run = epidemic(PAPER | UNCHECKED | {"R_EI": 1.4}, 400, np.random.default_rng(1))
    matrix = 1.4 * epidemic.population.next_generation[0] * (1 + P_CLIN) / 2
    attack = np.ones(16)
    for _ in range(500):
        attack = 1 - np.exp(-matrix @ attack)
    assert attack.min() > 0.05  # Zero solves the equation too.
    # Daily steps take out the hazard itself, which is a little more than 1 - exp(-hazard).
    np.testing.assert_allclose(run["infections_by_age"].sum(axis=0) / 1e6, attack, rtol=0.025)


@pytest.mark.parametrize(("dispersion", "p_test"), [(0.5, 0), (0.5, 1), (2, 1)])
def test_offspring_are_negative_binomial_whether_pooled_or_individual(dispersion, p_test):
    """Seeds of the first age infect only the second, who infect nobody."""
    values = PAPER | UNCHECKED | {"R_EI": 3, "dispersion": dispersion, "p_test_early": p_test}
    population, illness, timetable, moves = parts(unvaccinated(1e12), values, 15)
    matrix, seeds = np.zeros((2, 16, 16)), np.zeros((15, 16))
    matrix[0, 1, 0] = seeds[0, 0] = 1
    population = population._replace(next_generation=matrix, p_clinical=np.ones(16))
    setting = (population, illness, timetable._replace(seeds=seeds), moves)
    rng = np.random.default_rng(1)
    runs = np.array([branching.run(*setting, rng)[0][0].sum(axis=0)[:2] for _ in range(2500)])
    edges = np.array([-1, 0, 1, 3, 6, 12, np.inf])
    for parents in (1, 2):
        offspring = runs[runs[:, 0] == parents, 1]
        exact = stats.nbinom(parents * dispersion, dispersion / (dispersion + 3))
        seen = np.histogram(offspring, edges + 0.5)[0]
        assert stats.chisquare(seen, offspring.size * np.diff(exact.cdf(edges))).pvalue > 0.001


def test_seeds_are_tested_with_the_early_chance_and_delay_and_never_admitted():
    values = PAPER | {"R_EI": 0, "seeds": 1e6}
    run = unvaccinated(1e6)(values, 84, np.random.default_rng(1))
    infections, cases = run["infections"], run["cases"]
    clinical = np.average(P_CLIN, weights=facts.BY_AGE["seeds"])
    assert np.flatnonzero(infections).tolist() == list(range(7))
    assert cases.sum() / infections.sum() == pytest.approx(0.3 * clinical, rel=0.01)
    delay = np.average(range(84), weights=cases) - np.average(range(84), weights=infections)
    assert delay == pytest.approx(5.8 * 0.62 + 4 - 0.5, abs=0.04)  # Days are rounded down.
    assert not run["admissions"].any()


def test_without_infection_the_moves_keep_people_where_the_doses_put_them():
    inputs = synthetic_inputs()
    shares, moves = vaccination.schedule(inputs.doses, inputs.population, 300)
    for rates in moves.shares:
        moved = rates * shares[:, moves.origins]
        shares += moved @ (np.eye(16)[moves.destinations] - np.eye(16)[moves.origins])
    held = pd.DataFrame(shares, AGES, facts.COMPARTMENTS).loc["50-54"]
    first, _, third, _ = (
        d.loc["2022-05-04", "50-54"] / inputs.population[10] for d in inputs.doses
    )
    assert held.sum() == pytest.approx(1)
    assert held["S0"] == pytest.approx(1 - first)
    assert held["S1"] == pytest.approx(0, abs=1e-9)  # Second doses catch up after the data end.
    assert held["S3e"] == pytest.approx(third)
    assert held["S2e"] > held["S2d"] > 0


@pytest.mark.parametrize("runs", [25, pytest.param(500, marks=pytest.mark.slow)])
def test_pooling_and_thinning_leave_the_distribution_of_a_history_for_everyone(runs):
    """Tracing, admission and the change in testing all matter far more here than in the paper."""
    peer = runpy.run_path(
        str(Path(__file__).parents[2] / "benchmarks/peers/nz_reinfection_numpy.py")
    )
    values = PAPER | {"R_EI": 2.2, "p_trace": 0.8, "c_quar": 0.1, "c_isol_early": 0.4}
    values |= {"p_test_early": 0.6, "test_days_early": 0.5, "p_test_late": 0.2, "seeds": 1500}
    population, illness, timetable, moves = parts(unvaccinated(10_000), values, 80)
    population = population._replace(p_admitted=population.p_admitted.clip(0.2))
    early = np.r_[:10, 49:75]  # Testing changes on day 10.
    timetable = branching.Timetable(*(column[early] for column in timetable))._replace(
        c_isol=timetable.c_isol[np.r_[early, 75:89]]
    )

    def summaries(run, seed):
        rng = np.random.default_rng(seed)
        for _ in range(runs):
            by_age, by_source, *_ = run(population, illness, timetable, moves, rng)
            by_period = by_age.sum(axis=2).reshape(5, 3, 12).sum(axis=2)
            yield [*by_period.ravel(), *by_age[1].sum(axis=0), *by_source[1].sum(axis=0)[[0, 13]]]

    ours, theirs = np.array([*summaries(branching.run, 1)]), np.array([*summaries(peer["run"], 2)])
    assert stats.ttest_ind(ours, theirs).pvalue.min() > 1e-4
    assert stats.levene(ours, theirs, axis=0).pvalue.min() > 1e-4


# Promises


def test_the_strata_add_up_and_count_whole_people(year):
    assert [name for name in year if year[name].dims == ("date",)] == OUTPUTS
    assert [f"{day:%F}" for day in year.indexes["date"][[0, -1]]] == ["2022-01-05", "2023-01-04"]
    for name in OUTPUTS:
        assert year[name].max() > 0 and year[name].min() >= 0 and (year[name] % 1 == 0).all()
        for dim in ("age", "immunity"):
            np.testing.assert_array_equal(year[f"{name}_by_{dim}"].sum(dim), year[name])
    again = year["infections_by_immunity"].sel(immunity=list(facts.PREVIOUSLY_INFECTED))
    assert not again[:32].any() and again[60:].sum("immunity").all()


def test_a_seed_gives_the_same_start_however_long_the_run(study, year):
    short, long = (
        calib.load("nz_reinfection", inputs="synthetic", days=days).simulate(seed=3)
        for days in (90, 400)
    )
    assert short.equals(year.isel(date=slice(90))) and year.equals(long.isel(date=slice(365)))
    assert long["infections_by_immunity"].sel(immunity="seed")[365:].mean() == pytest.approx(
        50, 0.1
    )
    assert not study.simulate(seed=4)["cases"].equals(year["cases"])


def test_memory_follows_the_infectious_and_not_everyone_ever_infected():
    epidemic, found = unvaccinated(2e5, facts.WANING["fast"].immunity), []
    values = PAPER | {"r_w": 0.1, "rise": 0}
    for days in (150, 600):
        setting = parts(epidemic, values, days)
        tracemalloc.start()
        by_age, by_source, _ = branching.run(*setting, np.random.default_rng(1))
        held = tracemalloc.get_traced_memory()[1] - by_age.nbytes - by_source.nbytes
        tracemalloc.stop()
        infections = by_age[0].sum(axis=1)
        found.append((held, infections.sum(), np.convolve(infections, np.ones(14)).max()))
    (short, few, at_once), (long, many, _) = found
    assert at_once < short < 24 * at_once  # Bytes. So the compiled code's arrays are counted.
    assert many > 3 * few and long < 1.05 * short


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"R_EI": 1000}, "R_EI is 1000 .* from 0 to 20"),
        ({"p_test_late": 1.5}, "p_test_late is 1.5 .* from 0 to 1"),
        ({"seeds": -1}, "seeds is -1"),
        ({"dispersion": 0}, "dispersion is 0"),
        ({"R_EI": 20}, "more people of one age than there are"),
    ],
)
def test_absurd_values_are_refused(study, values, message):
    with pytest.raises(calib.ModelError, match=message):
        study.simulate(values, seed=1)


@pytest.mark.parametrize("option", [{"weeks": 0}, {"weeks": 24}, {"days": 89}, {"days": 10**9}])
def test_absurd_options_are_refused(option):
    with pytest.raises(calib.ModelError, match="Give a whole number from"):
        calib.load("nz_reinfection", inputs="synthetic", **option)


def test_missing_files_are_asked_for_under_this_studys_name(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIB_DATA", str(tmp_path))
    with pytest.raises(calib.DataError, match=r"fetch nz_reinfection.*inputs=synthetic"):
        calib.load("nz_reinfection")


@pytest.mark.filterwarnings("ignore:With .* draws kept")
def test_abc_runs_the_first_wave_only_and_nuts_is_refused(study):
    with pytest.raises(calib.ModelError, match="needs a likelihood"):
        study.fit("nuts")
    short = calib.load("nz_reinfection", inputs="synthetic", weeks=2)
    fit = short.fit(calib.ABC(draws=40, keep=10), seed=1, cores=1, progress=False)
    assert fit.outputs.indexes["date"][-1] == pd.Timestamp("2022-02-07")
    assert set(fit.idata.posterior) == set(SYNTHETIC_TRUTH)
    assert fit.forecast("2022-02-14", cores=1).outputs.sizes["date"] == 41


# The paper


def printed(reference):
    folder = reference / "nz_reinfection"
    tables = [pd.read_csv(folder / f"{name}.csv") for name in ("table2", "table_s5")]
    table = pd.concat(tables).fillna({"waning": "s5"}).set_index(["waning", "scenario"])
    return table.rename(columns={"hospitalisations": "admissions"})


def test_the_bundled_tables_are_the_papers(reference):
    table = printed(reference)
    assert {key: tuple(r.dropna()) for key, r in table.iterrows()} == facts.TABLE_2 | facts.TABLE_S5


def chance_allows(sd, runs, their_variance):
    """Three standard errors of the gap between a mean of our runs and someone else's figure,
    whose variance is given as a share of one run's."""
    return 3 * sd * np.sqrt(1 / runs + their_variance)


def peaks_with_the_authors_boosters(runs, seed=1):
    """Of scenario C.2, whose first peak comes before it parts from the other scenarios."""
    inputs = read_inputs()
    *others, oldest = inputs.doses[2].loc["2022-05-01"]
    inputs.doses[2] *= [(2_642_138 - 312_375) / sum(others)] * 15 + [312_375 / oldest]
    epidemic = Epidemic(inputs, facts.WANING["baseline"].immunity, mixing_changes=True)
    rows = []
    for rng in np.random.default_rng(seed).spawn(runs):
        run = epidemic(published("C.2", "baseline"), 245, rng)
        cases = pd.Series(run["cases"]).rolling(7, center=True).mean()
        first, second, beds = cases[:90], cases[180:], run["occupancy"][:120]
        rows.append([first.max(), first.idxmax(), beds.max(), second.max(), second.idxmax()])
    return pd.DataFrame(rows, columns=list(PEAK_SD))


@pytest.mark.parametrize(("waning", "variant"), [("baseline", "C.2"), ("s5", "A")])
def test_a_few_runs_match_the_paper(data_folder, reference, waning, variant):
    runs = calib.load("nz_reinfection", variant, waning=waning).simulate(seed=1, runs=3, cores=1)
    row = printed(reference).loc[waning, variant]
    for name, tolerance in TOLERANCES.items():
        assert runs[name].sum("date").mean() == pytest.approx(row[name], rel=tolerance)
    # Not the paper's figure, but an independent implementation's with the public doses: a mean of
    # at least three runs, to the nearest 10.
    allowed = chance_allows(BEDS_SD_WITH_PUBLIC_DOSES, runs.sizes["run"], 1 / 3) + 5
    assert runs["occupancy"][:, :120].max("date").mean() == pytest.approx(1170, abs=allowed)


def test_with_as_many_boosters_as_the_authors_had_both_waves_peak_as_theirs(data_folder):
    ours = peaks_with_the_authors_boosters(8)
    # Of the first wave, the least and greatest of their four runs are known; of the second, one
    # run. The middle of the range of four normal variates has 0.298 of the variance of one.
    for name, theirs, variance, rounding in [
        ("cases", (22_100 + 22_700) / 2, 0.298, 50),
        ("day", (64 + 65) / 2, 0.298, 0),
        ("beds", (1030 + 1120) / 2, 0.298, 5),
        ("second_cases", 15_000, 1, 50),
        ("second_day", 218, 1, 0),
    ]:
        allowed = chance_allows(PEAK_SD[name], len(ours), variance) + rounding
        assert ours[name].mean() == pytest.approx(theirs, abs=allowed), name


@pytest.mark.slow
def test_the_peaks_vary_as_much_as_their_tolerances_assume(data_folder):
    ours = peaks_with_the_authors_boosters(100)
    # Four standard errors of a log ratio of SDs. Each stated one is from at least 150 runs.
    allowed = 4 * np.sqrt(1 / (2 * len(ours)) + 1 / (2 * 150))
    for name, sd in PEAK_SD.items():
        assert abs(np.log(ours[name].std() / sd)) < allowed, name


def test_the_tables_take_only_their_own_options(tmp_path):
    with pytest.raises(calib.ModelError, match="Unknown option 'waning'"):
        paper.write(tmp_path, {"waning": "fast"})
    with pytest.raises(calib.ModelError, match="whole number"):
        paper.write(tmp_path, {"runs": "many"})


@pytest.mark.slow
def test_one_command_writes_tables_that_match_the_paper(data_folder, reference, tmp_path):
    with pytest.warns(calib.CalibWarning, match="before quoting"):
        paper.write(tmp_path, {"runs": "5", "cores": "1"})
    assert all((tmp_path / name).stat().st_size for name in paper.FILES)
    ours = pd.concat(pd.read_csv(tmp_path / name) for name in paper.FILES[:2])
    ours = ours.set_index(["waning", "scenario"]).loc[["baseline", "s5"]]
    theirs = printed(reference).loc[ours.index]
    assert len(ours) == 7
    for name, tolerance in TOLERANCES.items():
        np.testing.assert_allclose(ours[name], theirs[name], rtol=tolerance)
    below = (theirs["reinfections_pct"] - ours["reinfections_pct"].round()).loc["baseline"]
    assert below.between(0, 3).all()


@pytest.mark.slow
def test_abc_recovers_transmission_and_testing_from_a_simulated_first_wave(study):
    fit = study.fit(seed=1, progress=False)
    assert fit.converged
    for name, truth in SYNTHETIC_TRUTH.items():
        low, high = np.quantile(fit.idata.posterior[name], [0.025, 0.975])
        assert low < truth < high
        assert high - low < 0.5 * np.ptp(np.quantile(fit.idata.prior[name], [0.025, 0.975]))
