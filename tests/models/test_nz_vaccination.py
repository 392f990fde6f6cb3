"""New Zealand's vaccine strategies, against an independent implementation and the paper."""

import json
import sys
import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest

import calib
from calib.allocation.draws import completed
from calib.allocation.objective import AllocationModel
from calib.cli import main
from calib.data.nz_vaccination import TABLE_1
from calib.papers import nz_vaccination as paper

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")

PEAKS = ["peak_active_cases", "peak_hospitalised"]
TOTALS = ["total_community_cases", "total_hospitalisations", "total_deaths"]
OUTCOMES = PEAKS + TOTALS
COVERAGES = [f"v{age}" for age in range(0, 80, 10)]
SCENARIO = ["ve_disease", "ve_infection", "uptake"]
MATRICES = ["prem2021", "prem2020"]


@cache
def load(variant="base", matrix="prem2021", min_age=0):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Deaths are understated")
        return calib.load("nz_vaccination", variant, matrix=matrix, min_age=min_age)


def base():
    return load("base", "prem2021", 0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("variant", "matrix", "min_age"),
    [
        ("base", "prem2021", 0),
        ("dual", "prem2021", 0),
        slow("base", "prem2020", 12),
        slow("base", "prem2020", 0),
        slow("base", "prem2021", 12),
        slow("base", "prem2021", 16),
        slow("dual_reversed", "prem2021", 0),
        slow("immunosenescence", "prem2021", 0),
        slow("maori_pasifika", "prem2021", 0),
    ],
)
def test_runs_match_the_reference(reference, data_folder, variant, matrix, min_age):
    runs = pd.read_csv(reference / "nz_vaccination/model_runs.csv")
    runs = runs.groupby(["variant", "matrix", "min_age"]).get_group((variant, matrix, min_age))
    study = load(variant, matrix, min_age)
    for _, row in runs.iterrows():
        params, expected = row[["R0", "imports", *SCENARIO[:2]]].to_dict(), row[OUTCOMES].tolist()
        given = study.simulate(params | row[COVERAGES].to_dict()).isel(date=-1)
        assert [given[name].item() for name in OUTCOMES] == pytest.approx(expected, rel=1e-3)
        uptake = None if row.strategy == "all" else row.uptake
        found = calib.allocate(study, row.strategy, uptake=uptake, params=params)
        assert [found.reff, given.reff.item()] == pytest.approx([row.reff] * 2, abs=1e-4)
        assert found.coverage.tolist() == pytest.approx(row[COVERAGES].tolist(), abs=0.005)
        assert [found.outcomes[name] for name in OUTCOMES] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("matrix", "min_age"),
    [
        ("prem2021", 0),
        ("prem2020", 12),
        *(slow("prem2021", age) for age in (12, 16)),
        *(slow("prem2020", age) for age in (0, 16)),
    ],
)
def test_thresholds_match_the_reference_and_the_paper(reference, data_folder, matrix, min_age):
    rows = pd.read_csv(reference / "nz_vaccination/thresholds.csv")
    study = load("base", matrix, min_age)
    for _, row in rows.groupby("min_age").get_group(min_age).iterrows():
        params = row[["R0", *SCENARIO[:2]]].dropna().to_dict()  # The cap follows from R0.
        if row.solve_for == "uptake":
            found = calib.allocate(study, row.strategy, threshold=True, params=params).uptake
            allowed = 5.5 if (row.strategy, row.ve_disease) == ("high_risk", 95) else 2
        else:
            uptake = None if row.strategy == "all" else row.uptake
            question = {"uptake": uptake, "solve_for": ("ve_infection", 0, row.ve_disease)}
            found, allowed = (
                calib.allocate(study, row.strategy, params=params, **question).solved,
                3,
            )
        assert found == pytest.approx(row[matrix], abs=0.05)
        assert found == pytest.approx(row.paper, abs=1 if matrix == "prem2020" else allowed)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", MATRICES)
def test_one_command_writes_the_papers_tables_and_figures(reference, data_folder, matrix, tmp_path):
    differs = pytest.warns(calib.CalibWarning, match="another contact matrix")
    with differs if matrix == "prem2021" else nullcontext():
        paper.write(tmp_path, {"matrix": matrix})
    assert sorted(file.name for file in tmp_path.iterdir()) == sorted(paper.FILES)
    tables = []
    for number in (1, 2):
        ours = pd.read_csv(tmp_path / f"table{number}.csv").query("variant == 'base'")
        theirs = pd.read_csv(reference / f"nz_vaccination/paper_table{number}.csv")
        keys = [*SCENARIO[:2], "strategy"]
        assert ours[keys].values.tolist() == theirs[keys].values.tolist()
        np.testing.assert_allclose(ours.uptake, theirs.uptake, atol=0.11)
        error = (ours[OUTCOMES] / theirs[OUTCOMES] - 1).abs()
        large = theirs.total_community_cases >= 1e6
        if matrix == "prem2020":
            assert error[large].max(axis=None) <= 0.08 and error.max(axis=None) <= 0.15
        else:
            assert error[large][TOTALS].max(axis=None) <= 0.2
            assert error[large][PEAKS].max(axis=None) <= 0.4
        tables.append(ours.assign(table=number))
    both = pd.concat(tables).set_index(["strategy", "table", *SCENARIO])[OUTCOMES].sort_index()
    gap = both.loc["high_risk"] - both.loc["min_reff"]
    assert len(gap) == 55 and (gap.peak_active_cases > 0).all()
    assert (gap.total_deaths < 0).sum() >= 52

    curves = pd.read_csv(tmp_path / "curves.csv").query("strategy == 'min_reff'")
    points = pd.read_csv(reference / "nz_vaccination/thresholds.csv")
    for _, row in points.query("solve_for == 've_infection' and min_age == 0").iterrows():
        curve = curves[(curves.R0 == row.R0) & (curves.uptake == row.uptake)]
        drawn = np.interp(row.ve_disease, curve.ve_disease, curve.ve_infection)
        assert drawn == pytest.approx(row[matrix], abs=0.05)
    ours = "7,671 and 696" if matrix == "prem2021" else "11,397 and 1,033"
    assert ours in (tmp_path / "notes.txt").read_text(encoding="utf-8")


def deaths_by_strategy(study, vaccine, uptake):
    params, deaths = dict(zip(SCENARIO, vaccine, strict=False)), {}
    for strategy in ("min_total_deaths", "min_reff", "high_risk", "hybrid"):
        if strategy != "hybrid" or deaths["reff"] <= 1:
            found = calib.allocate(study, strategy, uptake=uptake, params=params)
            assert found.uptake == pytest.approx(uptake)
            deaths[strategy] = found.outcomes["total_deaths"]
            deaths |= {"reff": found.reff} if strategy == "min_reff" else {}
    del deaths["reff"]
    return deaths.pop("min_total_deaths"), min(deaths.values())


def test_minimising_deaths_beats_the_papers_strategies_near_the_threshold():
    direct, best_of_paper = deaths_by_strategy(base(), (90, 80), 90)
    assert direct < 0.8 * best_of_paper


@pytest.mark.slow
@pytest.mark.parametrize("matrix", MATRICES)
def test_minimising_deaths_is_never_worse_in_table_1(data_folder, matrix):
    for vaccine, uptakes in TABLE_1.items():
        for uptake in (100, *uptakes):
            direct, best_of_paper = deaths_by_strategy(load("base", matrix, 0), vaccine, uptake)
            assert direct <= best_of_paper * (1 + 1e-9), (vaccine, uptake)


def test_the_gradient_of_a_running_peak_is_right():
    problem = base()._problem
    reading, draws = AllocationModel(problem, "coverage", None, {}), completed(problem, [{}], {})
    coverage, direction = np.full(8, 0.7), np.linspace(1, 2, 8)

    def peak(step):
        return reading.objective(
            "peak_hospitalised", coverage + step * direction, draws, gradient=True
        )

    slope = (peak(1e-5)[0] - peak(-1e-5)[0]) / 2e-5
    assert peak(0)[1] @ direction == pytest.approx(slope, rel=1e-3)


def test_the_cap_follows_r0_unless_it_is_set():
    def greatest(**params):
        return calib.allocate(base(), "all", params=params).uptake

    assert [greatest(R0=4.5), greatest(R0=3.5)] == pytest.approx([100, 90])
    assert [greatest(R0=3.5, cap=100), greatest(cap=85)] == pytest.approx([100, 85])


def test_without_children_the_uptake_is_limited_and_the_threshold_unreachable(data_folder):
    study = load("base", "prem2020", 12)
    with pytest.raises(calib.ModelError, match=r"feasible range is 23\.96% to 84\.82%"):
        calib.allocate(study, "min_reff", uptake=90)
    with pytest.raises(calib.ModelError, match=r"unreachable.*Reff is still 1\.361"):
        calib.allocate(study, "min_reff", threshold=True)


def test_maori_and_pasifika_deaths_come_with_a_warning():
    with pytest.warns(calib.CalibWarning, match="Deaths are understated"):
        study = calib.load("nz_vaccination", "maori_pasifika")
    assert any("Deaths are understated" in note for note in study.notes)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"ve_infection": 95}, "at or below ve_disease"),
        ({"ve_disease": 120}, "from 0 to 100"),
        ({"v30": 80}, "a fraction, is 80"),
        ({"imports": -1}, "0 or more"),
    ],
)
def test_meaningless_values_are_refused(params, message):
    with pytest.raises(calib.ModelError, match=message):
        base().simulate(params)


def test_effectiveness_as_a_fraction_gets_a_warning():
    with pytest.warns(calib.CalibWarning, match="write 90, not 0.9"):
        found = calib.allocate(base(), "all", params={"ve_disease": 0.9, "ve_infection": 0.8})
    assert any("write 90" in note for note in found.notes)


def test_the_2020_matrix_is_asked_for_and_checked(monkeypatch, tmp_path):
    monkeypatch.delenv("CALIB_DATA", raising=False)
    with pytest.raises(calib.DataError, match="option matrix_file"):
        calib.load("nz_vaccination", matrix="prem2020")
    options = {"matrix": "prem2020", "matrix_file": str(tmp_path / "mine.csv")}
    pd.DataFrame(np.ones((8, 8))).to_csv(options["matrix_file"])
    with pytest.raises(calib.DataError, match="16 by 16"):
        calib.load("nz_vaccination", **options)
    pd.DataFrame(np.ones((16, 16))).to_csv(options["matrix_file"])
    with pytest.warns(calib.CalibWarning, match="not the revision"):
        calib.load("nz_vaccination", **options)


def test_the_command_gives_the_abstracts_scenario_offline(monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("CALIB_DATA", raising=False)
    text = (
        "calib allocate nz_vaccination --strategy high_risk --uptake 90 --set ve_disease=90 --out"
    )
    monkeypatch.setattr(sys, "argv", [*text.split(), str(tmp_path)])
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
        main()
    saved = json.loads((tmp_path / "allocation.json").read_text(encoding="utf-8"))
    assert stop.value.code == 0 and {"uptake", "reff", "coverage", *OUTCOMES} <= set(saved)
    assert [round(saved[name]) for name in TOTALS[1:]] == [7671, 696]
    assert "2021 edition" in capsys.readouterr().err
