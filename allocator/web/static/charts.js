// Tooltips for the charts. A chart lists its points in `data-tips`, each as [x%, y%, text].

// These stay outside <main>, which live updates rewrite.
const tip = Object.assign(document.createElement("div"), { className: "tip", hidden: true });
const mark = Object.assign(document.createElement("div"), { className: "mark", hidden: true });
tip.setAttribute("role", "status");
document.body.append(mark, tip);

const GAP = 12;
let shown = -1;

const chartOf = (event) => event.target.closest?.("[data-tips]");
const pointsOf = (chart) => JSON.parse(chart.dataset.tips);

function show(chart, index) {
  const points = pointsOf(chart);
  shown = Math.min(Math.max(index, 0), points.length - 1);
  const [across, down, text] = points[shown];
  const box = chart.getBoundingClientRect();
  const x = box.left + (box.width * across) / 100;
  const y = box.top + (box.height * down) / 100;
  tip.hidden = mark.hidden = false;
  tip.textContent = text;
  const furthest = document.documentElement.clientWidth - tip.offsetWidth - GAP / 2;
  const left = Math.max(GAP / 2, Math.min(x - tip.offsetWidth / 2, furthest));
  mark.style.translate = `${scrollX + x}px ${scrollY + y}px`;
  tip.style.translate = `${scrollX + left}px ${scrollY + y - tip.offsetHeight - GAP}px`;
}

function hide() {
  tip.hidden = mark.hidden = true;
}

function point(event) {
  const chart = chartOf(event);
  if (!chart) return hide();
  const box = chart.getBoundingClientRect();
  const across = (100 * (event.clientX - box.left)) / box.width;
  const distances = pointsOf(chart).map(([x]) => Math.abs(x - across));
  show(chart, distances.lastIndexOf(Math.min(...distances)));
}

document.addEventListener("pointermove", point);
document.addEventListener("pointerdown", point);
document.addEventListener("focusout", hide);
document.addEventListener("focusin", (event) => {
  if (chartOf(event)?.matches(":focus-visible")) show(chartOf(event), Infinity);
});
document.addEventListener("keydown", (event) => {
  const index = { ArrowLeft: shown - 1, ArrowRight: shown + 1, Home: 0, End: Infinity }[event.key];
  if (event.key === "Escape") hide();
  if (index === undefined || !chartOf(event)) return;
  event.preventDefault();
  show(chartOf(event), index);
});
