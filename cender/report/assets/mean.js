// The mean image from above and from the side, with every neuron's id.

const MEAN_VIEWS = { above: { axis: 1, title: "From above" }, side: { axis: 2, title: "From the side" } };
const MEAN_BORDER = { x: 16, y: 34 }; // pixels around the image, for ids that have no room on it
const MEAN_MAX_HEIGHT = 520; // pixels
const MEAN_LABEL_GAPS = [0, 5, 11, 18, 27, 38, 52, 70];
const MEAN_RADIUS = 2.5;
const MEAN_SOURCES = {
  volumes: { words: "detected in single volumes" },
  mean: { words: "found only in the mean", corners: [[1, 1], [1, -1], [-1, -1], [-1, 1]] },
  labels: { words: "from your labels", corners: [[1.6, 0], [0, -1.6], [-1.6, 0], [0, 1.6]] },
};

function drawMeanMark(context, { x, y, colour, source }) {
  if (!source.corners) return circle(context, x, y, MEAN_RADIUS, colour, "#000b", 0.9);
  const corners = source.corners.map(([across, down]) => [x + across * MEAN_RADIUS, y + down * MEAN_RADIUS]);
  stroke(context, [...corners, corners[0]], "#000b", 1.8);
  Object.assign(context, { fillStyle: colour }).fill();
}

/** Returns the marks, in pixels. Both views have one scale, so a neuron has the same x in each. */
function drawMeanView(canvas, image, { axis, title }, results, state) {
  const { size, ids, colours, positions, foundIn } = results.mean;
  const across = Math.max(canvas.clientWidth - 2 * MEAN_BORDER.x, 1);
  const fitted = Math.min(across / size[0], MEAN_MAX_HEIGHT / Math.max(size[1], size[2]));
  canvas.style.height = `${Math.round(size[axis] * fitted) + 2 * MEAN_BORDER.y}px`;
  const { context, ...bounds } = cleared(canvas);
  const scale = fitted * (state.meanMagnify ? MAGNIFICATION : 1);
  const focus = (state.meanMagnify && positions[ids.indexOf(results.ids[state.row])]) || size.map((it) => it / 2);
  const [left, top] = [bounds.width / 2 - focus[0] * scale, bounds.height / 2 - focus[axis] * scale];
  const marks = ids.map((id, index) => {
    const row = results.ids.indexOf(id); // -1 if it has no trace
    return {
      id: results.labels[row] ?? id,
      row,
      x: left + positions[index][0] * scale,
      y: top + positions[index][axis] * scale,
      colour: colours[index],
      source: MEAN_SOURCES[foundIn[index]] ?? MEAN_SOURCES.volumes,
      selected: row >= 0 && row === state.row,
    };
  });

  if (image) context.drawImage(image, left, top, size[0] * scale, size[axis] * scale);
  write(context, title, 12, 14, "left", "white");
  drawScaleBar(context, bounds, scale);
  const inView = marks.filter(({ x, y }) => x > 0 && x < bounds.width && y > 0 && y < bounds.height);
  // The selected neuron keeps its label, so that a click moves none of the others.
  if (state.meanIds) drawLabels(context, crowdedFirst(inView), inView, MEAN_RADIUS, bounds, MEAN_LABEL_GAPS);
  for (const mark of marks) drawMeanMark(context, mark);
  for (const mark of marks) if (mark.selected) drawSelection(context, mark);
  return marks;
}

function showMean(results, state) {
  if (!results.mean) return;
  element("mean").hidden = false;
  for (const key of element("mean").querySelectorAll("[data-source]")) {
    key.append(MEAN_SOURCES[key.dataset.source].words);
    key.hidden = !results.mean.foundIn.includes(key.dataset.source);
  }
  Object.entries(MEAN_VIEWS).forEach(async ([name, view]) => {
    const [canvas, image] = [element(`mean-${name}`).querySelector("canvas"), await loadJpeg(results.mean[name])];
    let marks;
    state.watch(["row", "meanIds", "meanMagnify", "layout"], () => {
      marks = drawMeanView(canvas, image, view, results, state);
    });
    addPicking(canvas, () => marks, state, (mark) => [`Neuron ${results.titles[mark.row] ?? mark.id}`, mark.source.words]);
  });
}
