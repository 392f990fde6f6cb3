"""A fit's ``report.html``, which needs no network, and the run folder that holds it."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from calib.display import diagram, methods
from calib.display.document import as_html
from calib.display.html import embedded, fill
from calib.errors import DataError
from calib.parallel.concurrent import first_done
from calib.parallel.executor import Executor
from calib.report import diagnostics, inputs, live, panels, parameters, series
from calib.report.summary import opening, parameter_table
from calib.results.sensitivity import power_scaling
from calib.results.store import forget_checkpoint, write_draws, write_record
from calib.results.trace import Trace
from calib.support.files import remove, together, write_text

_MOST_TRACES, _MOST_PAIRS = 6, 3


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


def write_run_folder(
    trace: Trace,
    folder: Path,
    cores: int = 1,
    scheduler: Any = None,
    *,
    own_checkpoint: bool = True,
) -> None:
    """``run.json`` comes last, so a folder that has it is whole."""

    def write_results() -> None:
        if not own_checkpoint:
            forget_checkpoint(folder)
        write_draws(trace, folder)
        for form, name in (("markdown", "methods.md"), ("latex", "methods.tex")):
            if "methods" in trace.record:
                write_text(methods_text(trace, form), folder / name)
            else:
                remove(folder / name)

    fault, is_written = None, False
    with together():
        try:
            with Executor(cores, cores, scheduler) as executor:
                curves = executor.submit(_curves, _for_plots(trace))
                write_results()  # While a worker draws.
                is_written, page = True, render(trace, curves)
        except BaseException as error:  # A fault in a plot must not cost the run.
            fault = error
            if not is_written:
                write_results()
            remove(folder / "report.html")
        else:
            write_text(page, folder / "report.html")
        write_record(trace, folder)
    if fault:
        raise fault


def _drawn(plots: dict[str, tuple[Any, ...]], trace: Trace) -> dict[str, str]:
    """Each plot is whether the fit has it, its function, and that function's other arguments."""
    return {
        name: embedded(plot(trace, *arguments)) if is_shown else ""
        for name, (is_shown, plot, *arguments) in plots.items()
    }


def _has_dates(trace: Trace) -> bool:
    return any("date" in variable.dims for variable in trace.outputs.data_vars.values())


def _curves(trace: Trace) -> dict[str, str]:
    """calib's own plots. One worker draws them all, since it must first import Matplotlib."""
    has_data = not all(about["constraint"] for about in trace.record["targets"].values())
    plots: dict[str, tuple[Any, ...]] = {
        "outputs": (_has_dates(trace), series.outputs, None),
        "inputs": (trace.inputs.data_vars, inputs.inputs, None),
        "fit": (has_data, series.against_data, None),
        "residuals": (has_data, series.residuals, None),
        "glance": (has_data, series.at_a_glance),
    }
    return _drawn(plots, trace)


def _diagnostics(trace: Trace) -> dict[str, str]:
    watched = not trace.approximate and diagnostics.worst_mixing(trace, _MOST_TRACES)
    plots: dict[str, tuple[Any, ...]] = {
        "rank": (watched, diagnostics.rank, watched),
        "trace": (watched, diagnostics.traces, watched),
        "pairs": (len(trace.draws(derived=False)) > 1, parameters.pairs, None, _MOST_PAIRS),
        "prior": (True, parameters.prior_and_posterior, None),
        "energy": (diagnostics.has_energy(trace), diagnostics.energy),
    }
    return _drawn(plots, trace)


def render(trace: Trace, curves: "Future[dict[str, str]] | None" = None) -> str:
    figures: dict[str, Any] = _diagnostics(trace)
    figures |= first_done([curves]).pop().result() if curves else _curves(trace)
    record, about = trace.record, trace.record.get("methods")
    groups = {
        "fit": panels.of_targets(trace, None),
        "outputs": panels.of_outputs(trace, None) if _has_dates(trace) else [],
    }
    table = parameter_table(trace)
    is_step = trace.is_step(table.index)
    return fill(
        "run.html",
        "calib.report",
        summary=replace(opening(trace), picture=figures["glance"]),
        record=record,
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


def _for_plots(trace: Trace) -> Trace:
    """Without the large parts that the report's plots do not read, to be sent to workers."""
    outputs = trace.outputs
    plain = [name for name, variable in outputs.data_vars.items() if variable.ndim <= 2]
    if any("date" in outputs[name].dims for name in plain):
        undated = [name for name, v in outputs.data_vars.items() if "date" not in v.dims]
        fitted = [about["output"] for about in trace.record["targets"].values()]
        outputs = outputs[
            [name for name in outputs.data_vars if name in (*plain, *undated, *fitted)]
        ]
    outputs = outputs.assign_coords(date=trace.outputs["date"])
    groups = {name: group for name, group in trace.groups.items() if name != "log_likelihood"}
    return replace(trace, groups=groups, outputs=outputs, model=None, unstored_model=None)
