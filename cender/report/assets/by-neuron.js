// Coverage and confidence of each neuron: a table that sorts, and the same as dots.

const [COVERAGE_CELL, CONFIDENCE_CELL] = [2, 3];
const cellValue = (line, cell) => Number(line.cells[cell].dataset.value);

function makeSortable(table) {
  const [headings, body] = [[...table.tHead.rows[0].cells], table.tBodies[0]];
  headings.forEach((heading, cell) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      body.append(...[...body.rows].sort((a, b) => sign * (cellValue(a, cell) - cellValue(b, cell))));
    });
  });
}

/** Returns the dots. `lines` are the table's, in the order of the heat map. */
function drawScatter(canvas, lines, selected) {
  const { context, width, height } = cleared(canvas);
  const x = (share) => LEFT + share * (width - LEFT - 20);
  const y = (share) => 10 + (1 - share) * (height - 50);
  for (const share of ticks(0, 1, 5)) {
    stroke(context, [[x(0), y(share)], [x(1), y(share)]], COLOURS.grid);
    stroke(context, [[x(share), y(0)], [x(share), y(1)]], COLOURS.grid);
    write(context, decimals(share, 1), x(0) - 8, y(share), "right");
    write(context, percent(share), x(share), y(0) + 13, "center");
  }
  write(context, "coverage", x(0.5), height - 8, "center");
  writeUpright(context, "mean confidence", 8, y(0.5));
  const dots = lines
    .map((line, row) => ({ row, x: x(cellValue(line, COVERAGE_CELL)), y: y(cellValue(line, CONFIDENCE_CELL)) }))
    .filter((dot) => dot.y <= y(0));
  for (const dot of dots) circle(context, dot.x, dot.y, 4, `${COLOURS.accent}88`, "white", 0.7);
  const own = dots.find((dot) => dot.row === selected);
  if (own) circle(context, own.x, own.y, 5.5, COLOURS.selected, "white", 1.5);
  return dots;
}

function showByNeuron(results, state) {
  const [table, canvas] = [element("neurons"), element("scatter")];
  const byId = new Map([...table.tBodies[0].rows].map((line) => [line.dataset.id, line]));
  const lines = results.ids.map((id) => byId.get(id));
  const choose = (row) => {
    state.set({ row });
    reveal("trace");
  };
  makeSortable(table);
  lines.forEach((line, row) => line.addEventListener("click", () => choose(row)));

  let dots;
  state.watch(["row", "layout"], () => {
    dots = drawScatter(canvas, lines, state.row);
    lines.forEach((line, row) => line.setAttribute("aria-current", row === state.row));
  });
  canvas.addEventListener("click", (event) => {
    const [dot] = marksNear(dots, pointerIn(canvas, event), 10);
    if (dot) choose(dot.row);
  });
  addTooltip(canvas, (at) => {
    const [dot] = marksNear(dots, at, 10);
    canvas.style.cursor = dot ? "pointer" : "";
    return dot && [`Neuron ${results.titles[dot.row]}`];
  });
}
