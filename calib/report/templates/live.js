// Puts live charts in place of the pictures. Users' text goes in by textContent, never into Plotly.
(function () {
  "use strict";
  const content = JSON.parse(document.getElementById("charts").textContent);
  const { model, noise, picked } = content.colours;
  const drawn = [];
  let pinned = null;

  function add(parent, tag, text, className) {
    const element = parent.appendChild(document.createElement(tag));
    if (text) element.textContent = text;
    if (className) element.className = className;
    return element;
  }

  function band(chart, low, high, colour, alpha, name, width) {
    const fill = colour + Math.round(255 * alpha).toString(16);
    const common = { x: chart.dates, name, legendgroup: name, hovertemplate: "%{y:,}" };
    if (chart.sparse) {
      const error_y = { array: high.map((v, i) => v - low[i]), arrayminus: low.map(() => 0),
                        symmetric: false, color: fill, thickness: width, width: 0 };
      return [{ ...common, y: low, error_y, mode: "markers", marker: { size: 0.1, color: fill },
                customdata: high, hovertemplate: "%{y:,} to %{customdata:,}" }];
    }
    const edge = { ...common, mode: "lines", line: { width: 0, color: colour } };
    return [{ ...edge, y: low, showlegend: false }, { ...edge, y: high, fill: "tonexty", fillcolor: fill }];
  }

  function traces(chart) {
    const [low, lower, median, upper, high] = chart.model;
    const mode = chart.sparse ? "markers" : "lines";
    const found = chart.predicted ? band(chart, ...chart.predicted, noise, 0.35, "Predictions, 95%", 10) : [];
    found.push(...band(chart, low, high, model, 0.25, "Model, 95%", 5));
    found.push(...band(chart, lower, upper, model, 0.4, "Model, 50%", 5));
    found.push({ x: chart.dates, y: median, mode, name: "Model, median", line: { color: model, width: 1.5 },
                 marker: { color: model, size: 4 }, hovertemplate: "%{y:,}" });
    chart.runs.forEach((y, run) => found.push({
      x: chart.dates, y, mode, meta: { run }, name: `Run ${run + 1}`, visible: false,
      line: { color: model, width: 0.8 }, marker: { color: model, size: 4 }, opacity: 0.5,
      hovertemplate: "%{x}<br>%{y:,}",
    }));
    if (chart.data.x.length) found.push({ ...chart.data, mode: "markers", name: "Data", meta: { data: true },
                                 marker: { color: "#222", size: chart.data.x.length > 50 ? 3.5 : 6 },
                                 hovertemplate: "%{y:,}" });
    return found;
  }

  function show(run) {
    const box = document.getElementById("picked");
    box.replaceChildren();
    box.hidden = run === null;
    for (const plot of drawn.filter((plot) => plot.showsRuns)) {
      const indices = plot.data.flatMap((trace, i) => (trace.meta?.run === undefined ? [] : [i]));
      const each = (chosen, other) => indices.map((i) => (plot.data[i].meta.run === run ? chosen : other));
      Plotly.restyle(plot, { "line.color": each(picked, model), "marker.color": each(picked, model),
                             "line.width": each(2.2, 0.8), opacity: each(1, 0.5) }, indices);
    }
    if (run === null) return;
    add(box, "strong", `Run ${run + 1}`);
    add(box, "button", "Close").onclick = () => show((pinned = null));
    const table = add(box, "table");
    content.parameters.forEach((name, i) => {
      const row = add(table, "tr");
      add(row, "th", name);
      add(row, "td", content.runs[run][i]);
    });
  }

  function draw(parent, chart) {
    const figure = add(parent, "figure");
    add(add(figure, "figcaption", chart.title), "span", chart.unit, "unit");
    const plot = add(figure, "div", "", "plot");
    const layout = {
      height: 270, margin: { l: 55, r: 10, t: 8, b: 35 }, showlegend: false, hovermode: "x unified",
      font: { family: "system-ui, sans-serif", size: 11 },
      xaxis: { type: typeof chart.dates[0] === "number" ? "linear" : "date", showgrid: false, showline: true }, yaxis: { gridcolor: "#eee", zeroline: false },
    };
    const buttons = [["zoom2d", "pan2d", "resetScale2d"]];
    drawn.push(plot);
    return () => Plotly.newPlot(plot, traces(chart), layout,
                                { responsive: true, displaylogo: false, modeBarButtons: buttons }).then(() => {
      let current = null;
      const runAt = (event) => event.points[0].data.meta?.run;
      plot.on("plotly_hover", (event) => {
        const run = runAt(event);
        if (run !== undefined && run !== current && pinned === null) show((current = run));
      });
      plot.on("plotly_click", (event) => {
        const run = runAt(event);
        if (run !== undefined) show((pinned = pinned === run ? null : run) ?? run);
      });
      return plot;
    });
  }

  function choice(parent, label, change) {
    const wrapper = add(parent, "label");
    const box = add(wrapper, "input");
    box.type = "checkbox";
    box.onchange = () => change(box.checked);
    wrapper.append(" " + label);
  }

  const ready = Object.entries(content.groups).filter(([, charts]) => charts.length).map(([key, charts]) => {
    const section = document.getElementById(key);
    const live = add(section, "div", "", "live");
    const controls = add(live, "p", "", "controls");
    const grid = add(live, "div", "", charts.length > 1 ? "grid" : "");
    const plots = Promise.all(charts.map((chart) => draw(grid, chart)).map((start) => start()));
    choice(controls, "Sampled runs", (on) => plots.then((all) => all.forEach((plot) => {
      plot.showsRuns = on;
      const visible = plot.data.map((trace) => Boolean(trace.meta?.data) || (trace.meta?.run !== undefined) === on);
      Plotly.update(plot, { visible }, { hovermode: on ? "closest" : "x unified" });
    })));
    choice(controls, "Log scale", (on) => plots.then((all) => all.forEach((plot) => {
      Plotly.relayout(plot, { "yaxis.type": on ? "log" : "linear", "yaxis.autorange": true });
    })));
    add(controls, "span", "Drag to zoom; double-click to go back. Point at a run for its parameters, and click to hold it.", "hint");
    // A chart that was drawn while its part was folded has the wrong width.
    const part = section.closest("details");
    part.addEventListener("toggle", () => part.open && plots.then((all) => all.forEach((plot) => Plotly.Plots.resize(plot))));
    return plots.then(() => section.classList.add("is-live"));
  });
  Promise.all(ready).then(() => document.body.setAttribute("data-ready", ""));
})();
