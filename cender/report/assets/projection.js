// One volume's image, with a mark on each neuron.

const MAGNIFICATION = 2.5;
const CLICK_REACH = 14; // pixels
const SAME_PLACE = 3; // pixels within which neurons hide each other

/** In steps from the centre of the view. A mark without a row has no identity. */
function marksOf(results, { t, row: selected }) {
  const marks = results.labels
    .map((id, row) => ({ id, row, colour: results.identities.colours[row], selected: row === selected, ...results.sample(row, t) }))
    .filter((mark) => mark.found || mark.estimated);
  const { starts, x, y } = results.nameless;
  for (let i = starts[t]; i < starts[t + 1]; i++) marks.push({ x: x[i], y: y[i] });
  return marks;
}

function drawMark(context, { x, y, row, found, colour }, radius) {
  if (row === undefined) {
    for (const rise of [radius, -radius]) {
      stroke(context, [[x - radius, y - rise], [x + radius, y + rise]], "#ff5a5a", 1.4);
    }
  } else if (found) {
    circle(context, x, y, radius, colour, "#000b", 0.9);
  } else {
    circle(context, x, y, radius + 1, null, "#000a", 2.4);
    context.setLineDash([1.5, 2]);
    circle(context, x, y, radius + 1, null, colour, 1.2);
    context.setLineDash([]);
  }
}

function drawSelection(context, { x, y, id }) {
  circle(context, x, y, 8, null, "black", 4);
  circle(context, x, y, 8, null, "white", 2);
  const half = context.measureText(id).width / 2 + 4;
  context.fillStyle = "#d62c2f";
  context.fillRect(x - half, y - 25, 2 * half, 15);
  write(context, id, x, y - 17, "center", "white");
}

function drawScaleBar(context, { width, height }, pixelsPerMicron) {
  const microns = roundStep(width / 20 / pixelsPerMicron);
  const end = 12 + microns * pixelsPerMicron;
  stroke(context, [[12, height - 10], [end, height - 10]], "white", 2);
  write(context, `${microns} µm`, 12, height - 20, "left", "white");
}

/** The directions of the camera's x and y. */
function drawBearings(context, { width, height }, angle) {
  for (const [name, turn] of [["x", angle], ["y", angle + Math.PI / 2]]) {
    const at = (reach) => [width - 28 + reach * Math.cos(turn), height - 28 + reach * Math.sin(turn)];
    stroke(context, [at(0), at(13)], "#aab4bf");
    write(context, name, ...at(19), "center", "#aab4bf");
  }
}

/** Returns the marks, in pixels. */
function drawProjection(canvas, image, results, state) {
  const [{ context, ...size }, { aspect, stepsAcross, widths, angles }] = [cleared(canvas), results.view];
  const across = Math.min(size.width, size.height * aspect) * (state.magnify ? MAGNIFICATION : 1);
  const [inSteps, scale] = [marksOf(results, state), across / stepsAcross];
  const focus = (state.magnify && inSteps.find((mark) => mark.selected)) || { x: 0, y: 0 };
  const centre = { x: size.width / 2 - focus.x * scale, y: size.height / 2 - focus.y * scale };
  const marks = inSteps.map((it) => ({ ...it, x: centre.x + it.x * scale, y: centre.y + it.y * scale }));
  const radius = clamp(across / 340, 1.5, 3.5);

  if (image) context.drawImage(image, centre.x - across / 2, centre.y - across / aspect / 2, across, across / aspect);
  for (const mark of marks) drawMark(context, mark, radius);
  if (state.showIds) drawLabels(context, marks.filter((mark) => mark.found && !mark.selected), marks, radius, size);
  drawScaleBar(context, size, across / widths[state.t]);
  drawBearings(context, size, angles[state.t]);
  for (const mark of marks) if (mark.selected) drawSelection(context, mark);
  return marks;
}

function imageNote(results, t) {
  if (t in results.images) return "";
  if (results.skipped.includes(t)) return "This volume was skipped.";
  if (results.unreadable.includes(t)) return "This volume could not be read.";
  return "This volume's image was left out to keep the file small.";
}

async function loadJpeg(base64) {
  const image = Object.assign(new Image(), { src: `data:image/jpeg;base64,${base64}` });
  await new Promise((done) => (image.onload = image.onerror = done));
  return image.naturalWidth ? image : null;
}

/** A click on one of `getMarks()` selects its row, and pointing shows the lines that `describe` gives. */
function addPicking(canvas, getMarks, state, describe) {
  canvas.addEventListener("click", (event) => {
    const withRow = getMarks().filter((mark) => mark.row >= 0);
    const [nearest] = marksNear(getMarks(), pointerIn(canvas, event), CLICK_REACH);
    // Further clicks go through the neurons that lie above one another.
    const pile = nearest ? marksNear(withRow, nearest, SAME_PLACE) : [];
    const next = pile[(pile.findIndex((mark) => mark.row === state.row) + 1) % pile.length];
    if (next) state.set({ row: next.row });
  });
  addTooltip(canvas, (at) => {
    const [mark] = marksNear(getMarks(), at, CLICK_REACH);
    canvas.style.cursor = mark?.row >= 0 ? "pointer" : "";
    return mark && describe(mark);
  });
}

function showProjection(results, state) {
  const canvas = element("projection").querySelector("canvas");
  canvas.style.aspectRatio = results.view.aspect;
  let marks = [];
  state.watch(["t", "row", "showIds", "magnify", "layout"], async () => {
    const { t } = state;
    const image = t in results.images ? await loadJpeg(results.images[t]) : null;
    if (t !== state.t) return; // marks must never be drawn on another volume's image
    marks = drawProjection(canvas, image, results, state);
    canvas.dataset.t = t;
    element("image-note").textContent = imageNote(results, t);
    element("volume-facts").value = results.volumeText(t);
  });

  addPicking(canvas, () => marks, state, (mark) =>
    mark.id ? [`Neuron ${results.titles[mark.row]}`, results.sampleText(mark.row, state.t)] : ["No identity"],
  );
}
