
// Folding: a phone starts with little open, a link opens what it leads to, and print shows all.
{
  const all = [...document.querySelectorAll("details:not(.more)")];
  if (matchMedia("(max-width: 36rem)").matches) {
    const cards = all.filter((details) => details.parentNode.matches("article")).slice(2);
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
