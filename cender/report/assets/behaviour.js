// The behaviour above the heat map, and the neurons that are tuned to it on the head.

const [STRIP_HEIGHT, CURVE_HEIGHT, MEASURE_GAP] = [16, 46, 6]; // pixels
const [HEAD_BORDER, HEAD_MAX_HEIGHT] = [30, 380];

function drawStrip(context, chart, { values, words }, top) {
  const columns = chart.columns();
  const width = chart.width / columns.length;
  columns.forEach(([from, to], column) => {
    const word = words[values[(from + to - 1) >> 1]];
    if (!word) return;
    context.fillStyle = word.colour;
    context.fillRect(LEFT + column * width, top, width + 0.5, STRIP_HEIGHT);
  });
}

function drawCurve(context, chart, { name, values }, top) {
  const known = values.filter((value) => !Number.isNaN(value));
  const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b)));
  const y = (value) => top + CURVE_HEIGHT * (1 - (value - low) / (high - low || 1));
  if (low < 0 && high > 0) stroke(context, [[LEFT, y(0)], [LEFT + chart.width, y(0)]], COLOURS.grid);
  chart.line(context, values, y, COLOURS.ink, chart.count > chart.width ? 0.7 : 1.2);
  write(context, significant(high), LEFT - 6, top + 5, "right");
  write(context, significant(low), LEFT - 6, top + CURVE_HEIGHT - 5, "right");
  context.fillStyle = "#fffd";
  context.fillRect(LEFT + 2, top, context.measureText(name).width + 6, 13);
  write(context, name, LEFT + 5, top + 7, "left", COLOURS.accent);
}

const significant = (value) => String(Number(value.toPrecision(3))).replace("-", "−");

function showBehaviour(results, state) {
  if (!results.tuning) return;
  element("behaviour").hidden = false;
  const measures = Object.values(results.tuning.measures);
  const heightOf = ({ words }) => (words.length ? STRIP_HEIGHT : CURVE_HEIGHT) + MEASURE_GAP;
  const valueText = ({ name, values, words }, t) =>
    `${name} ${Number.isNaN(values[t]) ? "−" : (words[values[t]]?.name ?? significant(values[t]))}`;
  const chart = new TimeChart("ethogram", results, state, {
    height: measures.reduce((total, measure) => total + heightOf(measure), 0),
    describe: (t) => [results.timeText(t), ...measures.map((measure) => valueText(measure, t))],
  });
  showLegend(element("ethogram-legend"), measures.flatMap(({ words }) => words));
  state.watch(["first", "last", "layout"], () => {
    const context = chart.begin();
    let top = TOP;
    for (const measure of measures) {
      (measure.words.length ? drawStrip : drawCurve)(context, chart, measure, top);
      top += heightOf(measure);
    }
  });
}

/** Returns the marks, in pixels. */
function drawTunedHead(canvas, test, results, state) {
  const { places, colours } = results.tuning;
  const ids = results.ids.filter((id) => id in places);
  const [xs, ys] = [0, 1].map((axis) => ids.map((id) => places[id][axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  const [across, down] = [Math.max(...xs) - left || 1, Math.max(...ys) - top || 1];
  const scale = Math.min((canvas.clientWidth - 2 * HEAD_BORDER) / across, HEAD_MAX_HEIGHT / down);
  canvas.style.height = `${Math.round(down * scale) + 2 * HEAD_BORDER}px`;
  const { context, ...bounds } = cleared(canvas);
  const marks = ids.map((id, index) => {
    const [row, [r, q, tuned] = [NaN, NaN, false]] = [results.ids.indexOf(id), test.neurons[id]];
    const x = (bounds.width - across * scale) / 2 + (xs[index] - left) * scale;
    const colour = tuned ? (r > 0 ? colours.rises : colours.falls) : colours.untuned;
    return { id: results.labels[row], row, r, q, tuned, colour, x, y: HEAD_BORDER + (ys[index] - top) * scale };
  });
  for (const mark of marks.toSorted((a, b) => a.tuned - b.tuned)) {
    const radius = mark.tuned ? 3 + 6 * Math.abs(mark.r) : 3;
    circle(context, mark.x, mark.y, radius, mark.colour, "white", 0.8);
    if (mark.row === state.row) circle(context, mark.x, mark.y, radius + 3, null, COLOURS.ink, 1.5);
  }
  return marks;
}

function listTuned(marks, choose) {
  const tuned = marks.filter((mark) => mark.tuned).sort((a, b) => Math.abs(b.r) - Math.abs(a.r));
  const buttons = tuned.map(({ id, r, row, colour }) => {
    const button = Object.assign(document.createElement("button"), { textContent: `${id}: r = ${decimals(r)}` });
    button.style.color = colour;
    button.addEventListener("click", () => choose(row));
    return button;
  });
  element("tuned-list").replaceChildren(...buttons);
  element("tuned-count").value = `${tuned.length} of ${marks.length} neurons`;
}

function showTuned(results, state) {
  if (!results.tuning) return;
  element("tuned").hidden = false;
  const [choice, canvas, { tests }] = [element("tuned-to"), element("tuned-head"), results.tuning];
  choice.append(...tests.map(({ name }, index) => new Option(name, index)));
  choice.addEventListener("change", () => state.set({ test: Number(choice.value) }));
  const choose = (row) => {
    state.set({ row });
    reveal("trace");
  };
  let marks;
  state.watch(["test", "row", "layout"], () => (marks = drawTunedHead(canvas, tests[state.test], results, state)));
  state.watch(["test"], () => listTuned(marks, choose));
  canvas.addEventListener("click", (event) => {
    const [mark] = marksNear(marks, pointerIn(canvas, event), 10);
    if (mark) choose(mark.row);
  });
  addTooltip(canvas, (at) => {
    const [mark] = marksNear(marks, at, 10);
    canvas.style.cursor = mark ? "pointer" : "";
    return mark && [`Neuron ${results.titles[mark.row]}`, `r ${decimals(mark.r)} · q ${decimals(mark.q, 3)}`];
  });
}
