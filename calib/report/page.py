"""``report.html``: one page that needs no network."""

import base64
import io
from typing import Any

import jinja2
from matplotlib.figure import Figure

from calib.analysis.candidates import Candidates
from calib.inference.run import Run
from calib.report import candidates as plots
from calib.report import parameters, series
from calib.report.tables import intervals, number, parameter_table, score_table


def embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def fill(template: str, **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"number": number, "embedded": embedded}
    return pages.get_template(template).render(**values)


def render(run: Run) -> str:
    record, count = run.record, len(run.draws(derived=False))
    has_data = not all(target["constraint"] for target in record["targets"].values())
    has_series = any("date" in variable.dims for variable in run.outputs.data_vars.values())
    return fill(
        "run.html",
        title=run.title,
        record=record,
        verdict=run.verdict(),
        parameters=parameter_table(run),
        contributions=run.contributions(),
        left_out=max(count - parameters.MOST_PANELS, 0),
        fit=series.against_data(run, None) if has_data else None,
        outputs=series.outputs(run, None) if has_series else None,
        prior=parameters.prior_and_posterior(run, None),
        trace=parameters.trace(run, None),
        pairs=parameters.pairs(run, None) if count > 1 else None,
    )


def render_comparison(candidates: Candidates) -> str:
    runs = candidates.runs
    return fill(
        "comparison.html",
        title=f"{'SYNTHETIC: ' * candidates.synthetic}Comparison of {', '.join(runs)}",
        runs=runs,
        best=candidates.best,
        valid=candidates.loo_is_valid,
        converged=all(run.record["converged"] for run in runs.values()),
        verdict=candidates.verdict(),
        warnings=candidates.warnings(),
        notes=candidates.notes(),
        contributions=intervals(candidates.table, "run", "target", 2),
        scores=score_table(candidates),
        parameters=intervals(candidates.parameters(), "parameter", "run"),
        contributions_plot=plots.contributions(candidates),
        gains_plot=plots.gains(candidates, candidates.best),
        parameters_plot=plots.parameters(candidates, None),
    )
