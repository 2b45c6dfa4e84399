function save(name, type, content) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content], { type }));
  link.download = name;
  link.click();
}

// A spreadsheet runs a cell that begins like a formula, unless it is marked as text.
const csvText = (text) => `"${(/^\s*[=+\-@]|^[\t\r]/.test(text) ? "'" + text : text).replaceAll('"', '""')}"`;

// A figure with a count or an interval becomes several columns of plain numbers.
function saveTable(name) {
  const table = byId(name).querySelector("table");
  const headers = [...table.tHead.rows[0].cells];
  const more = headers.map((header) => JSON.parse(header.dataset.more));
  const names = headers.flatMap(({ textContent }, place) => [textContent, ...more[place].map((part) => `${textContent} ${part}`)]);
  const field = (cell, place) => cell.dataset.values ?? (cell.textContent ? csvText(cell.textContent) : ",".repeat(more[place].length));
  const rows = [names.map(csvText), ...[...table.tBodies[0].rows].map((row) => [...row.cells].map(field))];
  save(`${name}.csv`, "text/csv", rows.map((row) => row.join(",") + "\r\n").join(""));
}

async function saveFigure(name) {
  const plot = byId(name);
  const size = { width: plot.clientWidth, height: plot.clientHeight };
  save(`${name}.svg`, "image/svg+xml", await Plotly.toImage(plot, { format: "svg", imageDataOnly: true, ...size }));
}

function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentNode.cells) other.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[header.cellIndex].textContent;
  const figure = (row) => parseFloat(row.cells[header.cellIndex].dataset.values ?? Infinity);
  body.append(...[...body.rows].sort((a, b) => sign * (figure(a) - figure(b) || text(a).localeCompare(text(b)))));
}

function sayWhatScrolls() {
  for (const box of document.querySelectorAll(".scroll")) {
    const down = box.scrollHeight > box.clientHeight + 1 && `${box.querySelectorAll("tbody tr").length} rows: scroll down for more ↓`;
    const across = box.scrollWidth > box.clientWidth + 1 && "scroll sideways for more →";
    box.nextElementSibling.textContent = [down, across].filter(Boolean).join("; ");
    box.nextElementSibling.hidden = !(down || across);
  }
}

window.addEventListener("resize", sayWhatScrolls);
sayWhatScrolls();
document.addEventListener("click", ({ target }) => {
  if (target.dataset.csv) saveTable(target.dataset.csv);
  else if (target.dataset.svg) saveFigure(target.dataset.svg);
  else if (target.tagName === "TH") sortBy(target);
});
const { profiles, tradeOff, unit } = numbers;
drawProfile("performance", profiles.performance, `${unit} over the least (performance profile)`);
drawProfile("data", profiles.data, `${unit} (data profile)`);
if (profiles.time) drawProfile("time", profiles.time, "time over the least (performance profile)");
if (numbers.losses) drawProfile("quality", profiles.quality, "objective lost, at most", { tickformat: "~%" });
drawTradeOff("trade-off", tradeOff[0], tradeOff[1] ? "training models" : "");
if (tradeOff[1]) drawTradeOff("trade-off-held-out", tradeOff[1], "held-out models");
drawStops(numbers.stops);
for (const [id, drawChoice] of [["pair", drawHeat], ["model", drawConvergence]]) {
  if (byId(id)) {
    byId(id).addEventListener("change", drawChoice);
    drawChoice();
  }
}
