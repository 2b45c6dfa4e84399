const byId = (id) => document.getElementById(id);
const { config, figures } = JSON.parse(byId("figures").textContent);
const plots = [...document.querySelectorAll(".plot")];

// A plot is drawn anew whenever its width or its picker no longer agrees with what it shows.
async function draw(plot) {
  const choice = plot.closest("section").querySelector("select")?.selectedIndex;
  const wanted = `${plot.clientWidth} ${choice}`;
  if (!plot.clientWidth || plot.dataset.drawn === wanted) return;
  const { spec, variants } = figures[plot.id];
  // Where there is room, it is drawn narrower and enlarged, text and all.
  const width = Math.round(Math.max(Math.min(plot.clientWidth, 400), plot.clientWidth / 1.25));
  const sized = { view: { continuousWidth: width, discreteWidth: width }, params: [{ name: "room", value: width }] };
  // Off the page, so that it keeps its height meanwhile. With `ast`, Vega needs no eval.
  const box = document.createElement("div");
  const whole = structuredClone({ ...spec, ...variants[choice], config: { ...config, ...sized } });
  const { view } = await vegaEmbed(box, whole, { mode: "vega-lite", renderer: "svg", ast: true, actions: false });
  plot.view?.finalize();
  plot.replaceChildren(box);
  plot.view = view;
  plot.dataset.drawn = wanted;
}

let drawing = Promise.resolve();
function drawAll() {
  for (const plot of plots) drawing = drawing.then(() => draw(plot)).catch(console.error);
}

async function save({ save: type, name }) {
  await drawing;
  const content = type === "svg"
    ? await byId(name).view.toSVG()
    : [...byId(name).querySelectorAll("tr")].map((row) => `${row.dataset.csv}\r\n`).join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content], { type: type === "svg" ? "image/svg+xml" : "text/csv" }));
  link.download = `${name}.${type}`;
  link.click();
}

function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentNode.cells) other.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[header.cellIndex].textContent;
  const figure = (row) => parseFloat(row.cells[header.cellIndex].dataset.value ?? Infinity);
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

document.addEventListener("click", ({ target }) => {
  if (target.dataset.save) save(target.dataset);
  else if (target.closest("th")) sortBy(target.closest("th"));
});
for (const event of ["resize", "change", "pageshow"]) window.addEventListener(event, drawAll);
window.addEventListener("resize", sayWhatScrolls);
sayWhatScrolls();
drawAll();
