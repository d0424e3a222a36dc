// A click on a heading of a sortable table sorts by that column, and a second click reverses the order.
document.addEventListener("click", (event) => {
  const heading = event.target.closest("table.sortable th");
  if (!heading) return;
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "descending" ? 1 : -1;
  const text = (row) => row.cells[heading.cellIndex].textContent.replace("–", "");
  const value = (row) => Number(text(row).replaceAll(",", "").replace("−", "-"));
  // Empty cells go last. Identifiers have more digits than a number holds, so ties fall back on the text.
  const order = (a, b) => !text(a) - !text(b) || sign * (value(a) - value(b) || text(a).localeCompare(text(b)));
  body.append(...[...body.rows].sort(order));
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
});
