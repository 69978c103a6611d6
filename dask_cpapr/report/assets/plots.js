"use strict";
// Reading a plot's values: by pointer, or with the arrow keys once it has the focus.
let parsedAxes;
const axes = () => (parsedAxes ??= JSON.parse(document.getElementById("axes").textContent));
const exact = (number) => number.toLocaleString("en", { maximumSignificantDigits: 15 });

// Labels only ever enter the page as text nodes, so none can act as markup.
function element(tag, text = "", className = "") {
  const node = document.createElement(tag);
  return Object.assign(node, { textContent: text }, className && { className });
}

// Each series is its name and a value for each point of the line. An unknown value is null.
const seriesOf = (chart) =>
  chart.dataset.readings.split(";").map((series) => {
    const [name, values] = series.split(":");
    return [name, values.split(",").map((value) => (value ? Number(value) : null))];
  });

function makeReadable(chart) {
  const plot = chart.querySelector(".plot");
  const cursor = element("span", "", "cursor");
  const reading = element("p", "", "reading");
  reading.setAttribute("role", "status");
  plot.append(cursor);
  chart.after(reading);
  chart.tabIndex = 0;
  let places, series, current;

  function show(choose) {
    series ??= seriesOf(chart);
    places ??= chart.querySelector("polyline").getAttribute("points").split(" ").map(parseFloat);
    const last = series[0][1].length - 1;
    current = Math.max(0, Math.min(last, choose(last)));
    const known = series.filter(([, values]) => values[current] !== null);
    const values = known.map(([name, own]) => `${name} ${exact(own[current])}`).join(", ");
    reading.textContent = `${axes().points[chart.dataset.axis][current]}: ${values || "not observed"}`;
    Object.assign(cursor.style, { left: `${places[current] / 10}%`, display: "block" });
  }

  function showNearest({ clientX }) {
    const box = plot.getBoundingClientRect();
    const distance = (place) => Math.abs(place - (1000 * (clientX - box.left)) / box.width);
    show(() => places.reduce((best, own, at) => (distance(own) < distance(places[best]) ? at : best), 0));
  }

  chart.addEventListener("pointermove", showNearest);
  chart.addEventListener("pointerdown", showNearest);
  chart.addEventListener("focus", () => show(() => current ?? 0));
  chart.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -1e9, End: 1e9 };
    if (!(event.key in steps)) return;
    event.preventDefault();
    show(() => current + steps[event.key]);
  });
}

// A copy of the plot `like`, with these events in place of its own.
function plotOf(like, events, description) {
  const chart = like.cloneNode(true);
  for (const part of chart.querySelectorAll("polygon, .cursor")) part.remove();
  const top = Math.max(...events) || 1;
  const rounded = (value) => (value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
  const line = chart.querySelector("polyline");
  const places = line.getAttribute("points").split(" ").map(parseFloat);
  line.setAttribute("points", events.map((own, at) => `${places[at]},${200 - (200 * own) / top}`).join(" "));
  for (const tick of chart.querySelectorAll(".y :nth-child(n + 2)")) tick.textContent = exact(rounded(top));
  chart.dataset.readings = `expected events:${events.map(rounded)}`;
  chart.setAttribute("aria-label", description);
  return chart;
}

document.querySelectorAll("[data-readings]").forEach(makeReadable);
