
// Folding: a phone starts with little open, a link opens what it leads to, and print shows all.
{
  const all = [...document.querySelectorAll("details")];
  if (matchMedia("(max-width: 36rem)").matches) {
    for (const details of all.slice(2)) details.open = false;
  }

  const reveal = (hash) => {
    const target = document.getElementById(hash.slice(1));
    if (!target || target.id === "components") return;
    for (const details of all) {
      if (details.parentNode === target || details.contains(target)) details.open = true;
    }
    target.scrollIntoView();
  };
  reveal(location.hash);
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
