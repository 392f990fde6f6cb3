"""A fit's ``report.html``, which needs no network, and the run folder that holds it."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from calib.display import diagram, methods
from calib.display.document import as_html
from calib.display.html import embedded, fill
from calib.errors import DataError
from calib.parallel.executor import Executor
from calib.report import inputs, live, panels, parameters, series
from calib.report.summary import parameter_table
from calib.results.sensitivity import power_scaling
from calib.results.store import write_draws, write_record
from calib.results.trace import Trace
from calib.support.files import write_text


def described(trace: Trace) -> dict[str, Any]:
    if "methods" not in trace.record:
        raise DataError(
            "This run does not describe its model. Fit it again, or use the study's own "
            "methods() and model.plot_flows()."
        )
    return trace.record["methods"]


def methods_text(trace: Trace, form: str) -> str:
    described(trace)
    return methods.written(trace.title, trace.record, trace.draws("prior", derived=False), form)


def write_run_folder(trace: Trace, folder: Path, cores: int = 1, scheduler: Any = None) -> None:
    """The draws come first, and ``run.json`` last, so a folder that has it is whole."""
    with Executor(cores, cores, scheduler) as executor:
        for _ in range(executor.cores):
            executor.submit(embedded, Figure((1, 1)))  # Workers import Matplotlib meanwhile.
        write_draws(trace, folder)
        for form, name in (("markdown", "methods.md"), ("latex", "methods.tex")):
            if "methods" in trace.record:
                write_text(methods_text(trace, form), folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        try:
            write_text(render(trace, executor), folder / "report.html")
        finally:  # A fault in a plot must not cost the run.
            write_record(trace, folder)


def render(trace: Trace, executor: Executor | None = None) -> str:
    record, about = trace.record, trace.record.get("methods")
    groups = {"fit": panels.of_targets(trace, None), "outputs": []}
    if any("date" in variable.dims for variable in trace.outputs.data_vars.values()):
        groups["outputs"] = panels.of_outputs(trace, None)
    plots = {
        "outputs": (series.outputs, groups["outputs"]),
        "prior": (parameters.prior_and_posterior, True),
        "trace": (parameters.traces, not trace.approximate),
        "rank": (parameters.rank, not trace.approximate),
        "pairs": (parameters.pairs, len(trace.draws(derived=False)) > 1),
        "inputs": (inputs.inputs, trace.inputs.data_vars),
        "fit": (series.against_data, groups["fit"]),
        "residuals": (series.residuals, groups["fit"]),
    }
    submit = (executor or Executor(1, 1)).submit
    figures = {
        name: submit(embedded, plot(trace, None)) if is_shown else None
        for name, (plot, is_shown) in plots.items()
    }
    table = parameter_table(trace)
    is_step = trace.is_step(table.index)
    return fill(
        "run.html",
        "calib.report",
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
        **figures,
        diagram=diagram.flows(about) if about and about["compartments"] else None,
        methods=as_html(methods.blocks(record | {"notes": []}, trace.draws("prior", derived=False)))
        if about
        else None,
    )
