"use strict";

const figures = JSON.parse(document.getElementById("figures").textContent);
const settings = { responsive: true, displayModeBar: false };

for (const plot of document.querySelectorAll(".plot")) {
  const choices = figures[plot.id];
  const menu = document.getElementById(`${plot.id}-menu`);
  const when = document.getElementById(`${plot.id}-snapshot`);
  const draw = () => {
    const { data: usual, layout, snapshots } = choices[menu ? menu.selectedIndex : 0];
    const changes = snapshots[when ? when.selectedIndex - 1 : -1] ?? [];
    const data = usual.map((trace, k) => ({
      ...trace,
      ...changes[k],
      ...(changes[k]?.marker && { marker: { ...trace.marker, ...changes[k].marker } }),
    }));
    plot.style.height = `${layout.height}px`;
    Plotly.newPlot(plot, data, { ...layout, dragmode: innerWidth < 600 ? false : "zoom" }, settings);
  };
  menu?.addEventListener("change", draw);
  when?.addEventListener("change", draw);
  draw();
}

for (const heading of document.querySelectorAll("table.sortable th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const column = heading.cellIndex;
    const before = heading.getAttribute("aria-sort");
    const descending = before ? before === "ascending" : column > 0;
    const order = (a, b) =>
      column ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent);
    const rows = [...body.rows].sort((a, b) => order(a.cells[column], b.cells[column]));
    body.append(...(descending ? rows.reverse() : rows));
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  });
}

document.getElementById("filter")?.addEventListener("input", ({ target }) => {
  for (const row of document.querySelector("#uplift-table tbody").rows) {
    row.hidden = !row.cells[0].textContent.toLowerCase().includes(target.value.toLowerCase());
  }
});
