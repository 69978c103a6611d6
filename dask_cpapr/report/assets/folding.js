
// Folding: a phone starts with little open, a link opens what it leads to, and print shows all.
{
  const all = [...document.querySelectorAll("details:not(.more)")];
  if (matchMedia("(max-width: 36rem)").matches) {
    const cards = all.filter((details) => details.parentNode.matches("article")).slice(1);
    const findings = [...document.querySelectorAll("#findings > ol > li")].slice(5);
    if (findings.length) {
      const rest = document.querySelector("#findings details") ?? element("details", "", "rest");
      const list = element("ol", "", "findings");
      list.append(...findings, ...rest.querySelectorAll("li"));
      rest.replaceChildren(element("summary", counted(list.children.length, "more finding")), list);
      document.getElementById("findings").append(rest);
      all.push(rest);
    }
    for (const details of [...cards, ...document.querySelectorAll("section > details")]) details.open = false;
  }

  const reveal = (hash) => {
    const target = document.getElementById(hash.slice(1));
    if (!target || target.id === "components") return;
    target.classList.remove("unmatched");
    for (const details of all) {
      if (details.parentNode === target || details.contains(target)) details.open = true;
    }
    target.scrollIntoView();
  };
  reveal(location.hash);
  addEventListener("hashchange", () => reveal(location.hash));
  addEventListener("click", (event) => reveal(event.target.closest("a")?.hash ?? ""));

  let closed = [];
  addEventListener("beforeprint", () => {
    closed = all.filter((details) => !details.open);
    for (const details of closed) details.open = true;
  });
  addEventListener("afterprint", () => {
    for (const details of closed) details.open = false;
  });
}
