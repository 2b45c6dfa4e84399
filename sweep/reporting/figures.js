"use strict";
const numbers = JSON.parse(document.getElementById("numbers").textContent);
const byId = (id) => document.getElementById(id);

// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#000000"];
// Each series has its own dash and marker too, for greyscale and for curves that overlap.
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot", "2px,6px", "10px,3px,2px,3px"];
const SYMBOLS = ["star", "square-open", "diamond-open", "triangle-up-open", "triangle-down-open", "circle-open", "x-thin-open", "hexagon-open"];
const PATTERNS = ["", "/", ".", "\\", "x", "-", "|", "+"];
const STOP_COLOURS = {
  strict: "#0072b2", extended: "#56b4e9", xlimit: "#b9a5d6", xtol: "#009e73", otol: "#8fd1b5",
  vtol: "#cc79a7", wtol: "#6a4c9c", iteration_limit: "#e69f00", time_limit: "#f0e442",
  infeasible: "#d55e00", unbounded: "#8c510a", stalled: "#999999", no_progress: "#7b6888",
  lp_failure: "#555555",
  evaluation_error: "#a50f15", failed: "#000000", solver: "#1b5e54",
};
// Left to itself, Plotly would give a new stop test the colour of an old one.
const stopColour = (name) => STOP_COLOURS[name] ?? "#7a9a01";
function stopMarker(name) {
  const shape = PATTERNS[(Object.keys(STOP_COLOURS).indexOf(name) + PATTERNS.length) % PATTERNS.length];
  return { color: stopColour(name), pattern: { shape, fillmode: "overlay", fgcolor: "#fff", solidity: 0.2, size: 7 } };
}
const STATUS_COLOURS = { a: "#0072b2", b: "#56b4e9", c: "#8fd1b5", d: "#f3d38a", e: "#d9dde3" };

const stacked = (text) => text.replaceAll(" ", "<br>");
const axis = (text, more) => ({ title: { text, standoff: 10 }, automargin: true, zeroline: false, exponentformat: "e", ...more });
const BELOW = { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom", traceorder: "normal", font: { size: 12 } };

function draw(id, traces, layout) {
  const base = {
    height: 440, margin: { t: 36, r: 24, b: 48, l: 56 }, colorway: COLOURS, legend: BELOW,
    font: { family: "system-ui, sans-serif", color: "#1d2530" }, hoverlabel: { namelength: -1 },
  };
  return Plotly.react(id, traces, { ...base, ...layout }, { responsive: true, displayModeBar: false });
}

// A setting looks the same in every figure.
const FEATURED = numbers.stops.settings;
function lookOf(name) {
  const place = FEATURED.findIndex((each) => name === each || name.startsWith(`${each} = `));
  const look = place % COLOURS.length;
  return { place, color: COLOURS[look], dash: DASHES[look], symbol: SYMBOLS[look] };
}

const logTicks = (from, to) => ({ type: "log", dtick: to / from > 300 ? 1 : to / from > 4 ? "D2" : undefined, minorloglabels: "complete" });

function drawProfile(id, lines, title, more) {
  const all = lines.flatMap((line) => line.x);
  const start = all.length ? Math.min(...all) : 1;
  const end = 1.3 * Math.max(start, ...all);
  const traces = lines.map((line, turn) => {
    const { place, color, dash, symbol } = lookOf(line.name);
    // Markers take turns along the axis, so that none hides another.
    const marked = [0, 1, 2].map((third) => start * (end / start) ** ((third + (turn + 0.5) / lines.length) / 3));
    const x = [start, ...line.x, ...marked, end].sort((a, b) => a - b);
    const y = x.map((at, index) => (index ? line.y[line.x.findLastIndex((each) => each <= at)] ?? 0 : 0));
    return [
      { x, y, mode: "lines", showlegend: false, name: line.name, legendgroup: line.name, line: { shape: "hv", color, dash, width: place ? 1.6 : 2.4 } },
      { x: marked, y: marked.map((at) => y[x.indexOf(at)]), mode: "markers", showlegend: false, hoverinfo: "skip", legendgroup: line.name, marker: { color, symbol, size: 10 } },
      { x: [null], y: [null], mode: "lines+markers", name: line.name, legendgroup: line.name, line: { color, dash }, marker: { color, symbol, size: 9 } },
    ];
  });
  draw(id, traces.flat(), {
    showlegend: true, xaxis: axis(title, { ...logTicks(start, end), ...more }),
    yaxis: axis("share of models", { range: [-0.02, 1.04], tickformat: ".0%" }),
  });
}

function drawTradeOff(id, { cloud, barred, front, named }, title) {
  const { budget, forObjective, unit } = numbers;
  const points = (series, style) => ({
    name: series.name, x: series.x.map(Math.sqrt), y: series.y, customdata: series.x, text: series.text.map(stacked), mode: "markers",
    hovertemplate: `%{customdata:.1%}, %{y:${forObjective ? ".2%" : ".1f"}}<br>%{text}<extra></extra>`, cliponaxis: false, ...style,
  });
  // Both sides share their axes.
  const every = numbers.tradeOff.flatMap((side) => [side.cloud, side.barred, ...side.named]);
  const widest = Math.sqrt(Math.max(0.01, budget ?? 0, ...every.flatMap((series) => series.x)));
  const heights = every.flatMap((series) => series.y).filter((each) => each !== null);
  const [low, high] = heights.length ? [Math.min(...heights), Math.max(...heights)] : [0, 1];
  const room = 0.06 * (high - low || high || 1);
  const height = !forObjective && low > 0 && high > 5 * low
    ? { ...logTicks(low, high), range: [Math.log10(low / 1.1), Math.log10(high * 1.1)] }
    : { range: [low - room, high + room], tickformat: forObjective ? "~%" : "" };
  const ticks = [0];
  for (const share of [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1]) {
    if (Math.sqrt(share) - Math.sqrt(ticks.at(-1)) > widest / 10) ticks.push(share);
  }
  const at = Math.sqrt(budget);
  draw(id, [
    points(cloud, { marker: { color: "#9aa5b1", size: 5, opacity: 0.6 } }),
    points(barred, { name: forObjective ? "too much work" : "loses objective", marker: { color: "#c9a227", symbol: "cross-thin-open", size: 6 } }),
    points(front, { mode: "lines+markers", line: { shape: id === "trade-off" ? "hv" : "linear", color: "#1d2530", width: 1.2 }, marker: { size: 5 } }),
    // Those at one point are drawn one around the other.
    ...named.map((series, turn) => {
      const { place, color, symbol } = lookOf(series.name);
      const within = named.slice(0, turn).filter(({ x, y }) => x[0] === series.x[0] && y[0] === series.y[0]);
      return points(series, { marker: { color, symbol, size: 13 + 9 * within.length, line: { width: place ? 1.5 : 0 } } });
    }),
  ].filter((trace) => trace.x.length), {
    legend: { ...BELOW, itemsizing: "constant" },
    height: 500, showlegend: true, title: { text: title, font: { size: 14 } }, margin: { t: 56, r: 24, b: title ? 70 + 11 * FEATURED.length + 34 : 48, l: 56 },
    xaxis: axis(numbers.errorName, { range: [-0.04 * widest, 1.04 * widest], tickvals: ticks.map(Math.sqrt), ticktext: ticks.map((share) => `${+(100 * share).toFixed(1)}%`) }),
    yaxis: axis(forObjective ? "objective lost" : `${unit} (shifted geometric mean)`, height),
    shapes: budget === undefined ? [] : [{ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { dash: "dot", width: 1 } }],
    annotations: budget === undefined ? [] : [{ x: at, yref: "paper", y: 1, yanchor: "bottom", showarrow: false, text: "budget" }],
  });
}

function drawHeat() {
  const map = numbers.heat.maps[byId("pair").selectedIndex];
  for (const [key, title, format, colour] of [
    ["work", numbers.unit, ".3~s", "#4a9fd4"], ["error", numbers.errorName, ".1%", "#e8894a"],
  ]) {
    const grid = { type: "heatmap", x: map.x, y: map.y, xgap: 1, ygap: 1, showscale: false, hoverongaps: false };
    const values = map[key].flat().filter((value) => value !== null);
    const zmin = key === "error" ? 0 : Math.min(...values);
    const text = (value) => (value === null ? "" : key === "error" ? `${+(100 * value).toPrecision(2)}%` : `${+value.toPrecision(3)}`);
    const gaps = map[key].map((row) => row.map((value) => (value === null ? 1 : null)));
    draw(`heat-${key}`, [
      {
        ...grid, z: map[key], zmin, zmax: Math.max(...values, 1.05 * zmin + 0.01), colorscale: [[0, "#fbfcfd"], [1, colour]],
        text: map[key].map((row) => row.map(text)), texttemplate: "%{text}", textfont: { size: 11, color: "#1d2530" },
        hovertemplate: `${map.across} %{x}<br>${map.up} %{y}<br>%{z:${format}}<extra></extra>`,
      },
      {
        ...grid, z: gaps, colorscale: [[0, "#c9ced6"], [1, "#c9ced6"]], hoverinfo: "skip",
        text: gaps.map((row) => row.map((gap) => (gap ? "–" : ""))), texttemplate: "%{text}", textfont: { size: 11 },
      },
    ], {
      title: { text: title, font: { size: 14 } },
      xaxis: axis(map.across, { type: "category", showgrid: false }),
      yaxis: axis(map.up, { type: "category", showgrid: false }),
    });
  }
}

function drawStops({ settings, counts }) {
  draw("stops", counts.map(([name, x]) => ({
    type: "bar", orientation: "h", name, x, y: settings, marker: stopMarker(name),
    hovertemplate: `${name}: %{x}<extra></extra>`,
  })), {
    barmode: "stack", height: 170 + 30 * settings.length, xaxis: axis("models", { tickformat: "d", dtick: counts.reduce((sum, [, x]) => sum + x[0], 0) < 8 ? 1 : undefined }), showlegend: true,
    yaxis: axis("", { type: "category", autorange: "reversed", ticks: "outside" }),
  });
}

function drawConvergence() {
  const plot = numbers.models[byId("model").selectedIndex];
  const x = plot.iteration;
  byId("drawn").textContent = plot.setting;
  const line = (name, y, yaxis, color, dash, symbol) => ({
    name, x, y, yaxis, mode: x.length <= 80 ? "lines+markers" : "lines", marker: { size: 5, symbol }, line: { color, dash, width: 1.6 },
  });
  // A logarithmic axis has no zero, so exact values are drawn at the rounding level.
  const floored = (values) => values.map((value) => (value === null ? null : Math.max(value, 1e-16)));
  const reasons = [...new Set(plot.stops.map((stop) => stop[1]))];
  const bars = reasons.map((name) => {
    const stops = plot.stops.filter((stop) => stop[1] === name);
    return { type: "bar", name, yaxis: "y4", width: 0.8, marker: stopMarker(name), x: stops.map((stop) => stop[0]), y: stops.map((stop) => stop[2]) };
  });
  const statuses = [...plot.status];
  const band = {
    type: "heatmap", x, z: [statuses.map((status) => "abcde".indexOf(status))], text: [statuses],
    yaxis: "y3", zmin: 0, zmax: 4, showscale: false, texttemplate: x.length <= 80 ? "%{text}" : "",
    colorscale: Object.values(STATUS_COLOURS).map((colour, place) => [place / 4, colour]),
    hovertemplate: "status (%{text})<extra></extra>", xgap: x.length <= 80 ? 1 : 0,
  };
  const last = Math.max(x.at(-1), ...plot.stops.map((stop) => stop[0]));
  draw("convergence", [
    line("objective", plot.objective, "y", "#1d2530", "solid", "circle"),
    line("infeasibility", floored(plot.infeasibility), "y2", COLOURS[1], "solid", "square"),
    line("kkt", floored(plot.kkt), "y2", COLOURS[0], "dot", "diamond-open"),
    band, ...bars,
  ], {
    height: 640, barmode: "stack", hovermode: "x", margin: { t: 64, r: 24, b: 48, l: 72 },
    xaxis: axis("iteration", { anchor: "y4", showgrid: false, dtick: last < 12 ? 1 : undefined }),
    yaxis: axis("objective", { domain: [0.7, 1] }),
    yaxis2: axis("infeasibility, kkt", { domain: [0.33, 0.66], type: "log" }),
    yaxis3: axis("", { domain: [0.24, 0.29], tickvals: [0], ticktext: ["status "], ticks: "" }),
    yaxis4: axis("settings that stop", { domain: [0, 0.2] }),
    shapes: plot.marks.map(([, at]) => ({ type: "line", x0: at, x1: at, yref: "paper", y0: 0.31, y1: 1, line: { dash: "dot", width: 1 } })),
    // Each label has a line of its own, and leans towards the middle.
    annotations: plot.marks.map(([name, at], place) => ({
      x: at, yref: "paper", y: 1, yanchor: "bottom", yshift: 16 * place, xanchor: at > 0.8 * last ? "right" : "left",
      showarrow: false, text: `${name}: stop at ${at}`,
    })),
  });
}

