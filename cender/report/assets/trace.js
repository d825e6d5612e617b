// The selected neuron's trace, above a lane for each kind of sample that needs a second look.

const TRACE_HEIGHT = 104;
const LANE_HEIGHT = 7;
const FLAG_COLOURS = ["#8e44ad", "#cc3d8f", "#00a0b0", "#8c564b", "#6b8e23"];

/** The kinds of sample that the results have; `of(row)` tells which volumes are of a kind. */
function sampleKinds(results) {
  const { found, filled } = results.bits;
  const among = (name, test) => (row) => results.row(name, row).map(test);
  const kinds = [{ name: "not found", colour: COLOURS.missing, of: among("bits", (bits) => !(bits & found)) }];
  if (results.identities.bits.some((bits) => bits & filled)) {
    kinds.push({ name: "filled", colour: COLOURS.filled, of: among("bits", (bits) => bits & filled) });
  }
  const flags = results.flagNames.map((name, i) => {
    return { name, colour: FLAG_COLOURS[i % FLAG_COLOURS.length], of: among("flags", (flag) => flag === i + 1) };
  });
  return [...kinds, ...flags];
}

function drawLane(chart, context, marked, colour, top) {
  const columns = chart.columns();
  const width = chart.width / columns.length;
  context.fillStyle = "#f3f5f8";
  context.fillRect(LEFT, top, chart.width, LANE_HEIGHT - 1);
  context.fillStyle = colour;
  columns.forEach(([from, to], column) => {
    const share = marked.subarray(from, to).filter(Boolean).length / (to - from);
    context.globalAlpha = share && 0.35 + 0.65 * share; // even one in many must show
    context.fillRect(LEFT + column * width, top, width, LANE_HEIGHT - 1);
  });
  context.globalAlpha = 1;
}

function drawTrace(chart, context, results, { row, first, last }) {
  const [values, bits] = [results.row("activity", row), results.row("bits", row)];
  const shown = values.slice(first, last + 1).filter((value) => !Number.isNaN(value)).sort();
  if (!shown.length) return chart.say(context, "This neuron's trace is empty here.");
  const low = Math.min(shown[0], 0);
  const y = chart.valueAxis(context, low, Math.max(shown.at(-1), low + 0.1), TRACE_HEIGHT, results.unit);
  const crowded = chart.count > chart.width;
  chart.line(context, values, y, COLOURS.accent, crowded ? 0.8 : 1.5);
  for (let t = first; t <= last; t++) {
    if (!(bits[t] & results.bits.filled) || Number.isNaN(values[t])) continue;
    circle(context, chart.x(t), y(values[t]), crowded ? 1.2 : 2.5, "white", COLOURS.filled, 1.5);
  }
}

function showTrace(results, state) {
  const kinds = sampleKinds(results);
  const chart = new TimeChart("trace", results, state, {
    height: TRACE_HEIGHT + LANE_HEIGHT * kinds.length,
    describe: (t) => state.row >= 0 && [results.timeText(t), results.sampleText(state.row, t)],
  });
  state.watch(["row", "first", "last", "layout"], () => {
    const context = chart.begin();
    if (state.row < 0) return chart.say(context, "No neuron has an identity.");
    drawTrace(chart, context, results, state);
    const entries = kinds.map(({ name, colour, of }, lane) => {
      const marked = of(state.row);
      drawLane(chart, context, marked, colour, TOP + TRACE_HEIGHT + lane * LANE_HEIGHT);
      return { name: `${name}: ${marked.filter(Boolean).length}`, colour };
    });
    showLegend(element("trace-legend"), entries);
  });
  state.watch(["row", "t"], () => {
    element("sample-facts").value = state.row < 0 ? "" : results.sampleText(state.row, state.t);
  });
}
