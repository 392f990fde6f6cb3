"""``report.html``: one page that needs no network."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from calib.analysis.candidates import Candidates
from calib.analysis.sensitivity import power_scaling
from calib.inference.run import Run
from calib.report import candidates as plots
from calib.report import diagram, inputs, live, methods, panels, parameters, series
from calib.report.document import as_html
from calib.report.tables import intervals, number, parameter_table, score_table


def embedded(figure: Figure) -> str:
    """As a PNG with a palette, which is a third of the size."""
    figure.set_dpi(130)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    buffer, image = io.BytesIO(), Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def fill(template: str, **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters |= {"number": number, "embedded": embedded}
    return pages.get_template(template).render(**values)


def prior_draws(run: Run) -> Mapping[str, np.ndarray]:
    """Those of the parameters without strata."""
    return run.draws("prior", derived=False)


def render(run: Run) -> str:
    record, described = run.record, run.record.get("methods")
    groups = {"fit": panels.of_targets(run, None), "outputs": []}
    if any("date" in variable.dims for variable in run.outputs.data_vars.values()):
        groups["outputs"] = panels.of_outputs(run, None)
    has_chains = not run.approximate
    table = parameter_table(run)
    is_step = run.is_step(table.index)
    return fill(
        "run.html",
        title=run.title,
        record=record,
        verdict=run.verdict(),
        approximate=run.approximate,
        parameters=table[~is_step],
        steps=table[is_step],
        contributions=run.contributions(),
        sensitivity=power_scaling(run),
        charts=live.charts(run, groups),
        scripts=live.scripts(),
        fit=series.against_data(run, None) if groups["fit"] else None,
        residuals=series.residuals(run, None) if groups["fit"] else None,
        outputs=series.outputs(run, None) if groups["outputs"] else None,
        prior=parameters.prior_and_posterior(run, None),
        trace=parameters.trace(run, None) if has_chains else None,
        rank=parameters.rank(run, None) if has_chains else None,
        pairs=parameters.pairs(run, None) if len(run.draws(derived=False)) > 1 else None,
        inputs=inputs.inputs(run, None) if run.inputs.data_vars else None,
        diagram=diagram.flows(described) if described and described["compartments"] else None,
        methods=as_html(methods.blocks(record | {"notes": []}, prior_draws(run)))
        if described
        else None,
    )


def render_comparison(candidates: Candidates) -> str:
    runs = candidates.runs
    return fill(
        "comparison.html",
        title=candidates.title,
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
