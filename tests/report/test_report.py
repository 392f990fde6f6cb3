"""The report in a browser, the plots, and the methods."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.text import Text
from small_models import model

import calib
from calib.definition import problem_of
from calib.display.notation import latex, plain
from calib.likelihoods import Binomial, NegativeBinomial
from calib.results.record import record_of

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
SCRIPT, MATHS = "</script><script>window.hit=1</script>", "$x$"


@pytest.fixture(scope="module")
def study():
    m = model(42, age=[SCRIPT, MATHS])
    S = m.compartment("S", "age", initial=[4000, 6000])
    I, R = m.compartment("I", "age", initial=[10, 0], stages=2), m.compartment("R", "age")
    open_ = m.series(pd.Series([1, 0.7], m.dates[[0, 20]]), outside="hold", name="open")
    rate = m.parameter("beta", description="Chance per contact & 100% <b>", unit="share") * open_
    new = m.infection(S, I, by=I, rate=rate, contacts=[[6, 3], [2, 5]]).daily
    m.flow(I, R, mean_days=m.parameter("stay", unit="days"))
    m.output("<script>", new, "<img src=x onerror=window.hit=1>")
    m.output(MATHS, m.parameter("seen") * new.sum())
    m.output("ever", R.sum() / 10_010)
    truth = calib.Study(m).simulate({"beta": 0.06, "stay": 4, "seen": 0.5})
    targets = [
        NegativeBinomial("<script>", truth["<script>"].round(), 50),
        NegativeBinomial(MATHS, truth[MATHS].round(), 50),
        Binomial("ever", {"2020-02-05": round(200 * truth["ever"][35].item())}, 200),
    ]
    priors = {"beta": pm.LogNormal.dist(-2.8, 0.3), "stay": 4, "seen": pm.Beta.dist(2, 3)}
    return calib.Study(m, priors, targets, name=SCRIPT, sources={"stay": "Someone_2020 #1"})


@pytest.fixture(scope="module")
def fit(study):
    return study.fit(calib.NUTS(tune=100), seed=1, chains=2, draws=100, cores=1, progress=False)


@contextmanager
def browsing(width=1280, height=720):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (browser_path or os.environ.get("CI")):
        pytest.skip("install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=browser_path, args=offline)
        yield browser.new_page(viewport={"width": width, "height": height})


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """The folders of a starter's fit, its forecast, and its comparison with a simpler one."""
    root = tmp_path_factory.mktemp("reports")
    subprocess.run([sys.executable, "-m", "calib", "init", root], check=True)
    settings = {"seed": 1, "cores": 1, "progress": False}
    fit = calib.load(root).fit(out=root / "run", **settings)
    end = fit.outputs.indexes["date"][-1]
    change = f"closure: r0 * 0.7 from {end + pd.Timedelta(days=1):%Y-%m-%d}"
    fit.forecast(end + pd.Timedelta(days=21), [change], cores=1).save(root / "forecast")
    other = calib.load(root, transmission="constant").fit(**settings)
    calib.compare({"drifting": fit, "constant": other}).save(root / "comparison")
    return root


def first_screen(page, folder):
    """Each headline's sentence, and its figure with the interval."""
    page.goto((folder / "report.html").as_uri())
    size, items = page.viewport_size, page.locator("#answers li").all()
    assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
    for part in [
        page.locator("#verdict"),
        *items,
        *[page.locator("#picture")] * (size["width"] > 999),
    ]:
        box = part.bounding_box()
        assert box["y"] + box["height"] <= size["height"]
    found = {}
    for text in (item.inner_text().replace("\N{NO-BREAK SPACE}", " ") for item in items):
        numbers = re.search(r" ([\d,.]+)(?: [a-z]+)? \(95% interval ([\d,.]+) to ([\d,.]+)\)", text)
        found[text] = numbers and [float(number.replace(",", "")) for number in numbers.groups()]
    return found


def assert_shown(screen, words, figures):
    """To the three significant figures that are printed."""
    (text,) = (text for text in screen if words in text)
    np.testing.assert_allclose(screen[text], np.array(figures, float), rtol=5e-3)
    return text


@pytest.mark.parametrize("size", [(1280, 720), (390, 760)], ids=["laptop", "phone"])
def test_the_first_screen_has_the_runs_own_figures(reports, size):
    run, levels = reports / "run", ["q50", "q2.5", "q97.5"]
    outputs = pd.read_csv(run / "outputs.csv", index_col=[0, 1])
    infections = xr.load_dataset(run / "outputs.nc", group="outputs")["infections"]
    with browsing(*size) as page:
        screen = first_screen(page, run)
        assert page.locator("#verdict").inner_text().startswith("Converged")
        said = assert_shown(screen, "(rt) was", outputs.loc["rt"].iloc[-1][levels])
        last = pd.Timestamp(outputs.index[-1][1])
        assert f"on {last.day} {last:%b %Y}, the last day of data" in said
        for words, draws in (
            ("added up", infections.sum("date")),
            ("peaked", infections.max("date")),
        ):
            said = assert_shown(screen, words, np.quantile(draws, [0.5, 0.025, 0.975]))
        day = pd.Timestamp(np.sort(infections.idxmax("date"))[(len(infections) - 1) // 2])
        assert f"on {day.day} {day:%b %Y}" in said
        assert_shown(
            screen, "(r0) is", pd.read_csv(run / "summary.csv", index_col=0).loc["r0", levels]
        )

        assert page.evaluate("document.body.scrollHeight") < 4 * size[1]
        assert not page.locator("#part-5 img").first.is_visible()
        page.get_by_role("link", name="Diagnostics").click()
        assert page.locator("#part-5 img").first.is_visible()
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator(".part:not([open])").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= size[0]

        screen = first_screen(page, reports / "forecast")
        table = pd.read_csv(reports / "forecast/contrasts.csv", index_col=[0, 1, 2])[levels]
        assert_shown(screen, "add up", table.loc["baseline", "infections", "total"])
        assert_shown(screen, "'closure' lowers", table.loc["closure", "infections", "averted"])
        hub = pd.read_csv(reports / "forecast/hubverse.csv").query("scenario_id == 'baseline'")
        furthest = hub[hub.horizon == hub.horizon.max()].set_index("output_type_id").value
        assert_shown(screen, "is forecast to be", furthest[[0.5, 0.025, 0.975]])

        (said,) = first_screen(page, reports / "comparison")
        totals = pd.read_csv(reports / "comparison/comparison.csv").query("target == 'total'")
        gap = np.ptp(totals.elpd_loo if totals.loo_valid.all() else totals.q50)
        assert f"'constant' is behind 'drifting' by {gap:,.1f} " in said


def test_the_report_works_in_a_browser_with_no_network(fit, tmp_path):
    from playwright.sync_api import expect

    path = tmp_path / "report.html"
    fit.write_report(path)
    assert path.stat().st_size < 10e6
    with browsing() as page:
        errors, requests = [], []
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")

        headings = page.locator("h2").all_inner_texts()
        assert headings == [
            "Fit against data",
            "Outputs",
            "Parameters",
            "Likelihood contributions",
            "Diagnostics",
            "Methods",
            "Provenance",
        ]
        assert page.locator("h1").inner_text() == SCRIPT
        captions = page.locator("#fit figcaption").all_inner_texts()
        assert captions[0].startswith(f"<script>[{SCRIPT}]") and captions[2].startswith(MATHS)

        plot = page.locator("#fit .plot").nth(2)
        plot.scroll_into_view_if_needed()
        box = plot.locator(".nsewdrag").bounding_box()

        def point(across, down):
            return box["x"] + across * box["width"], box["y"] + down * box["height"]

        page.mouse.move(*point(0.5, 0.5))
        expect(plot.locator(".hoverlayer")).to_contain_text("Model, median")

        page.locator("#fit").get_by_label("Sampled runs").check()
        plot.scroll_into_view_if_needed()
        box = plot.locator(".nsewdrag").bounding_box()
        on_a_run = plot.evaluate(
            """plot => { const { xaxis, yaxis } = plot._fullLayout;
                const runs = plot.data.filter(t => t.meta?.run >= 0);
                const top = runs.reduce((a, b) => (a.y[24] > b.y[24] ? a : b));
                return [xaxis.d2p(top.x[24]), yaxis.d2p(top.y[24]) - 2]; }"""
        )
        page.mouse.move(box["x"] + on_a_run[0], box["y"] + on_a_run[1], steps=3)
        expect(page.locator("#picked")).to_contain_text("beta (share)")
        shown = float(page.locator("#picked td").first.inner_text())
        assert np.isclose(fit._trace.sampled()["beta"], shown, rtol=1e-3).any()

        def span():
            return np.ptp(
                pd.to_datetime(plot.evaluate("plot => plot.layout.xaxis.range"), format="ISO8601")
            )

        before = span()
        page.mouse.move(*point(0.1, 0.2))
        page.mouse.down()
        page.mouse.move(*point(0.35, 0.8), steps=4)
        page.mouse.up()
        page.wait_for_timeout(300)
        assert span() < before / 3

        page.emulate_media(media="print")
        expect(page.locator("#fit img")).to_be_visible()
        expect(plot).to_be_hidden()
        assert page.evaluate("window.hit") is None
        assert errors == []
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_the_live_runs_are_those_of_the_parameters_shown(fit, study):
    from calib.report import live, panels

    charts = live.charts(fit._trace, {"outputs": panels.of_outputs(fit._trace, [MATHS])})
    values = dict(zip(("beta", "seen"), map(float, charts["runs"][7]), strict=True))
    found = charts["groups"]["outputs"][0]["runs"][7]
    np.testing.assert_allclose(found, study.simulate(values)[MATHS], rtol=5e-3)


def texts(figure):
    figure.draw_without_rendering()
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("plot", "expected"),
    [
        (lambda fit: fit.plot_data(), "Sampling error, 95%"),
        (lambda fit: fit.plot_fit(log=True), "Predictions, 95%"),
        (lambda fit: fit.plot_outputs([MATHS]), "Data"),
        (lambda fit: fit.plot_samples(count=5), "5 draws"),
        (lambda fit: fit.plot_residuals(), "Quantile residual"),
        (lambda fit: fit.plot_stacked("<script>"), MATHS),
        (lambda fit: fit.plot_inputs(), "contacts"),
        (lambda fit: fit.plot_flows(), "F2\nstay"),
        (lambda fit: fit.plot_prior_posterior(), "Chance per contact & 100% <b>"),
        (lambda fit: fit.plot_rank(), "beta (share)"),
        (lambda fit: fit.plot_pairs(), "seen"),
    ],
)
def test_plots_are_labelled(fit, plot, expected):
    assert expected in texts(plot(fit))


def test_a_log_axis_has_plain_numbers(fit):
    assert not any("mathdefault" in text for text in texts(fit.plot_fit(["ever"], log=True)))


def test_stacked_layers_add_up_to_the_most_probable_draw(fit):
    best = int(np.argmax(fit._trace.sampled("sample_stats")["lp"].values))
    top = fit.plot_stacked("<script>").axes[0].collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(fit.outputs["<script>"][best].sum("age").max().item(), rel=1e-5)


def test_data_are_not_drawn_on_an_output_of_another_scale():
    m = model(14)
    m.output("out", m.exit(m.compartment("X", initial=1000), rate=m.parameter("k")).daily)
    target = NegativeBinomial("out", pd.Series([300, 200], m.dates[::7]), 10, period="week")
    study = calib.Study(m, {"k": pm.Uniform.dist(0.03, 0.07)}, [target])
    fit = study.fit("abc", draws=100, seed=1, cores=1, progress=False)
    assert "Data" not in texts(fit.plot_outputs())


def test_the_methods_state_what_was_run(fit, study):
    text = fit.methods()
    for expected in (
        "Infection by `I` at the rate `beta * open`; contacts `contacts`",
        "After a mean of `stay` days",
        "`seen * daily(sum[age](F1))`",
        "`LogNormal(mu = -2.8, sigma = 0.3)`",
        "`Beta(alpha = 2, beta = 3)`",
        "| days | Fixed at 4 | Someone\\_2020 \\#1 |",
        "Values on 2 dates from 2020-01-01 to 2020-01-21",
        "seed 1: 2 chains of 100 warm-up iterations and 100 draws",
        "| \\$x\\$ | 42 dated",
    ):
        assert expected in text
    changed = calib.Study(study.model, study.priors | {"stay": pm.Gamma.dist(8, 2)}, study.targets)
    assert "`Gamma(shape = 8, scale = 0.5)`" in changed.methods()
    source = fit.methods("latex")
    assert r"Chance per contact \& 100\% \textless{}b\textgreater{}" in source
    assert r"\textit{'\$x\$'}" in source and source.count("{") == source.count("}")


@pytest.mark.parametrize(
    "text",
    [
        "a - (b - c)",
        "a / (b * c)",
        "(a + b) * c",
        "a * b / c - a",
        "(a * b)^(c + 1)",
        "-(a + b)",
        "(-a)^2",
    ],
)
def test_a_formula_reads_as_it_was_written(text):
    m = model(2)
    m.compartment("X")
    m.output("out", eval(text.replace("^", "**"), {name: m.parameter(name) for name in "abc"}))
    (output,) = record_of(problem_of(calib.Study(m)))["methods"]["outputs"]
    assert plain(output["formula"]) == text
    assert latex(output["formula"]).count(r"\textit") == sum(map(text.count, "abc"))


def test_notebook_summaries_escape_users_text(study, fit):
    for shown in (study.model, study, fit, fit.forecast("2020-02-20")):
        html = shown._repr_html_()
        assert "&lt;script&gt;" in html and "<script" not in html
