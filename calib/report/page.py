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

from calib.display import diagram, methods
from calib.display.document import as_html
from calib.report import inputs, live, panels, parameters, series
from calib.report.tables import intervals, number, parameter_table, score_table
from calib.results.sensitivity import power_scaling
from calib.results.trace import Trace
from calib.workflow.compare import plots
from calib.workflow.compare.candidates import Candidates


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


def prior_draws(trace: Trace) -> Mapping[str, np.ndarray]:
    """Those of the parameters without strata."""
    return trace.draws("prior", derived=False)


def render(trace: Trace) -> str:
    record, described = trace.record, trace.record.get("methods")
    groups = {"fit": panels.of_targets(trace, None), "outputs": []}
    if any("date" in variable.dims for variable in trace.outputs.data_vars.values()):
        groups["outputs"] = panels.of_outputs(trace, None)
    has_chains = not trace.approximate
    table = parameter_table(trace)
    is_step = trace.is_step(table.index)
    return fill(
        "run.html",
        title=trace.title,
        record=record,
        verdict=trace.verdict(),
        approximate=trace.approximate,
        parameters=table[~is_step],
        steps=table[is_step],
        contributions=trace.contributions(),
        sensitivity=power_scaling(trace),
        charts=live.charts(trace, groups),
        scripts=live.scripts(),
        fit=series.against_data(trace, None) if groups["fit"] else None,
        residuals=series.residuals(trace, None) if groups["fit"] else None,
        outputs=series.outputs(trace, None) if groups["outputs"] else None,
        prior=parameters.prior_and_posterior(trace, None),
        trace=parameters.traces(trace, None) if has_chains else None,
        rank=parameters.rank(trace, None) if has_chains else None,
        pairs=parameters.pairs(trace, None) if len(trace.draws(derived=False)) > 1 else None,
        inputs=inputs.inputs(trace, None) if trace.inputs.data_vars else None,
        diagram=diagram.flows(described) if described and described["compartments"] else None,
        methods=as_html(methods.blocks(record | {"notes": []}, prior_draws(trace)))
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
        converged=all(trace.record["converged"] for trace in runs.values()),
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
