"""Draws ``figures/layers.svg`` from import-linter's contract: ``python docs/draw_layers.py``."""

import tomllib
from pathlib import Path

HERE = Path(__file__).parent
JOBS = {
    "cli": "the calib command",
    "papers": "the papers' tables and figures",
    "models": "the bundled studies and the starter models",
    "loading": "finds a study by name or path",
    "allocation": "vaccine strategies",
    "studyfile": "reads study.toml",
    "study": "Study: simulate, check, fit, back-test, validate",
    "workflow": "check, backtest, compare, sbc",
    "fit": "Fit and open_run",
    "definition": "from a study to a Problem",
    "forecasting": "forecasts and scenarios",
    "inference": "Problem + Config → Trace",
    "report": "a fit's plots and page",
    "results": "Trace, its diagnostics, and the run folder",
    "likelihoods": "targets and their families",
    "posterior": "Problem, priors, and the compiled log density",
    "blocks": "ready-made parts of models",
    "data": "published inputs",
    "model": "the model language",
    "io": "reads users' data",
    "stochastic": "random steps and the particle filter",
    "ode": "the solver, its steppers and its adjoint",
    "compiler": "to machine code",
    "parallel": "workers",
    "display": "figure and page style",
    "support": "files, caches, hashes, stored names",
    "errors": "errors and warnings",
    "version": "the release number",
}
# Each band begins at the layer that it names.
BANDS = {
    "cli": ("Entry points", "#fbe3cc"),
    "study": ("Workflow", "#f7edc3"),
    "inference": ("Inference", "#d4ecdc"),
    "blocks": ("Modelling", "#d3e6f5"),
    "ode": ("Foundations", "#e4e1ee"),
}
LEFT, WIDTH, ROW = 125, 760, 34


def picture() -> str:
    settings = tomllib.loads((HERE.parent / "pyproject.toml").read_text(encoding="utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    parts, y, colour = [], 0, ""
    for names in (layer.split(" | ") for layer in layers):
        if names[0] in BANDS:
            (title, colour), y = BANDS[names[0]], y + 10
            parts.append(f'<text x="10" y="{y + 20}" font-weight="bold">{title}</text>')
        each = WIDTH // len(names)
        for i, name in enumerate(names):
            x = LEFT + i * each
            parts += [
                f'<rect x="{x}" y="{y}" width="{each - 4}" height="{ROW - 4}" '
                f'rx="4" fill="{colour}"/>',
                f'<text x="{x + 10}" y="{y + 20}"><tspan font-weight="bold">{name}</tspan>'
                f'<tspan dx="10">{JOBS[name]}</tspan></text>',
            ]
        y += ROW
    size = f'viewBox="0 0 {LEFT + WIDTH + 6} {y + 6}" font-family="sans-serif" font-size="14"'
    background = '<rect width="100%" height="100%" fill="white"/>'
    return "\n".join(
        [f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', background, *parts, "</svg>\n"]
    )


if __name__ == "__main__":
    (HERE / "figures/layers.svg").write_text(picture(), encoding="utf-8")
