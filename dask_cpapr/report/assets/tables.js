
// Sorting: each heading becomes a button. Numbers first sort downwards, and text upwards.
for (const heading of document.querySelectorAll("th")) {
  const button = element("button");
  button.append(...heading.childNodes);
  heading.append(button);
  button.addEventListener("click", () => {
    const table = heading.closest("table");
    const isNumber = heading.classList.contains("figure");
    const before = heading.getAttribute("aria-sort");
    const sign = (before ? before === "ascending" : isNumber) ? -1 : 1;
    const collator = new Intl.Collator("en", { numeric: true });
    const compare = (a, b) =>
      isNumber ? a.dataset.value - b.dataset.value || 0 : collator.compare(a.textContent, b.textContent);
    const column = heading.cellIndex;
    const rows = [...table.tBodies[0].rows];
    table.tBodies[0].append(...rows.sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
    for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
