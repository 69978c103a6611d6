
// Finding a label, with its components and its course in time.
const MOST_MATCHES = 12;
const MOST_COURSES = 3;
const box = document.getElementById("search");
const found = document.getElementById("found");
const list = document.getElementById("matches");
let entries;

// Without case and accents, so that "cafe" finds "Café".
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
const counted = (number, noun) => `${exact(number)} ${noun}${number === 1 ? "" : "s"}`;

function readIndex() {
  return JSON.parse(document.getElementById("index").textContent).flatMap(([mode, rows]) =>
    rows.map(([label, events, ...pairs]) => ({ mode, label, events, pairs, key: folded(label) })),
  );
}

function describe({ mode, label, events, pairs }, place) {
  const item = document.createElement("li");
  item.append(element("bdi", label), " ", element("span", `in ${mode}, ${counted(events, "event")}`));
  for (let at = 0; at < pairs.length; at += 2) {
    const hasCard = document.getElementById(`component-${pairs[at]}`) !== null;
    const link = element("a", `Component ${pairs[at]} (`);
    link.append(element("bdi", axes().names[pairs[at]]), `): ${pairs[at + 1] || "<1"}%`);
    if (hasCard) link.href = `#component-${pairs[at]}`;
    item.append(" ", link);
  }
  if (place < MOST_COURSES) item.append(coursesOf({ mode, events, pairs }));
  return item;
}

// The model's events of a label are those of its components, each scaled to the label's part.
function coursesOf({ mode, events, pairs }) {
  const panels = element("div", "", "panels");
  for (const [axis, name, shares] of axes().courses.filter(([, name]) => name !== mode)) {
    const like = document.querySelector(`article [data-axis="${axis}"]`);
    const parts = pairs.flatMap((own, at) => (at % 2 === 0 && shares[own] ? [[own, pairs[at + 1]]] : []));
    const whole = parts.reduce((sum, [, part]) => sum + part, 0);
    if (!like || !whole) continue;
    const shareAt = (point) => parts.reduce((sum, [own, part]) => sum + part * shares[own][point], 0);
    const course = axes().points[axis].map((_, point) => (events * shareAt(point)) / whole);
    const panel = element("div");
    panel.append(element("h4", `Expected events by ${name}`));
    makeReadable(panel.appendChild(plotOf(like, course, "Expected events of this label")));
    panels.append(panel);
  }
  return panels;
}

function summary(matches) {
  if (!matches.length) return "No label matches.";
  const cut = matches.length > MOST_MATCHES ? `, of which the first ${MOST_MATCHES} are listed` : "";
  return (
    `Found ${counted(matches.length, "label")}${cut}. Beside a component is its part of the ` +
    `label's events; parts under ${found.dataset.least} may be left out. ` +
    (axes().courses.length && matches.length > MOST_COURSES ? `The first ${MOST_COURSES} have plots. ` : "") +
    "Components without a match are hidden."
  );
}

function search() {
  const query = folded(box.value.trim());
  entries ??= readIndex();
  const matches = query ? entries.filter((entry) => entry.key.includes(query)) : [];
  const closeness = ({ key }) => (key === query) + key.startsWith(query);
  matches.sort((a, b) => closeness(b) - closeness(a) || b.events - a.events);
  list.replaceChildren(...matches.slice(0, MOST_MATCHES).map(describe));
  found.textContent = query ? summary(matches) : "";

  const homes = new Set(matches.flatMap(({ pairs }) => pairs.filter((_, at) => at % 2 === 0)));
  for (const card of document.querySelectorAll("article")) {
    const component = Number(card.id.replace("component-", ""));
    card.classList.toggle("unmatched", query !== "" && !homes.has(component));
  }
  for (const group of document.querySelectorAll(".group")) {
    if (query && group.querySelector("article:not(.unmatched)")) group.open = true;
  }
  for (const label of document.querySelectorAll(".bars bdi, .peak bdi")) {
    label.classList.toggle("matched", query !== "" && folded(label.textContent).includes(query));
  }
}

box.addEventListener("input", search);
// Shown from here, since a mail program that runs no scripts could not answer it.
document.getElementById("finder").hidden = false;
