// The activity of every neuron: a row each, alike ones together.

const EMPTY_LEVEL = 255; // white, which the palette does not come near

function heatMapImage(results, state, columns) {
  const image = new ImageData(columns.length, results.ids.length);
  const pixels = image.data.fill(255);
  results.ids.forEach((_, row) => {
    const values = results.row("activity", row);
    const [low, high] = state.ownRange ? results.identities.ranges[row] : results.range;
    columns.forEach(([from, to], column) => {
      let [sum, present] = [0, 0];
      for (let t = from; t < to; t++) {
        if (Number.isNaN(values[t])) continue;
        sum += values[t];
        present++;
      }
      const level = present && clamp(Math.round((255 * (sum / present - low)) / (high - low)), 0, 255);
      const [colour, share] = [results.palette[level], present / (to - from)];
      for (let part = 0; part < 3; part++) {
        pixels[4 * (row * columns.length + column) + part] = share * colour[part] + (1 - share) * EMPTY_LEVEL;
      }
    });
  });
  const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function showColourBar(results, state) {
  const bar = Object.assign(element("colour-bar"), { width: results.palette.length, height: 1 });
  const colours = Uint8ClampedArray.from(results.palette.flatMap((colour) => [...colour, 255]));
  bar.getContext("2d").putImageData(new ImageData(colours, bar.width), 0, 0);
  state.watch(["ownRange"], () => {
    const ends = state.ownRange ? ["own low", "own high"] : results.range.map((it) => decimals(it));
    [element("colour-low").value, element("colour-high").value] = ends;
  });
}

function showHeatMap(results, state) {
  const rows = results.ids.length;
  const rowHeight = clamp(Math.round(340 / rows), 1, 16);
  const rowAt = (y) => Math.floor((y - TOP) / rowHeight);
  const chart = new TimeChart("heat-map", results, state, {
    height: rows * rowHeight || 48,
    choose: (y) => (rows ? { row: rowAt(y) } : {}),
    describe: (t, y) =>
      rows && [`Neuron ${results.titles[rowAt(y)]}`, results.timeText(t), results.sampleText(rowAt(y), t)],
  });
  const blank = results.identities.activity.every(Number.isNaN);
  showColourBar(results, state);

  state.watch(["first", "last", "ownRange", "layout"], () => {
    const [context, columns] = [chart.begin(), chart.columns()];
    if (blank) return chart.say(context, "No neuron has a trace.");
    context.imageSmoothingEnabled = false;
    context.drawImage(heatMapImage(results, state, columns), LEFT, TOP, chart.width, chart.height);
    if (chart.height > 150) writeUpright(context, `${rows} neurons, by similarity`, 8, TOP + chart.height / 2);
    if (rowHeight >= 11) {
      results.labels.forEach((text, row) => write(context, text, LEFT - 7, TOP + (row + 0.5) * rowHeight, "right"));
    }
    const most = Math.ceil(chart.count / columns.length);
    const note = `A column is the mean of up to ${most} volumes, paler as more of them are empty. Drag to zoom in.`;
    element("binning").textContent = most > 1 ? note : "";
  });

  const marker = chart.layer("row-marker");
  const label = marker.appendChild(document.createElement("span"));
  Object.assign(marker.style, { left: `${LEFT}px`, right: `${RIGHT}px`, height: `${rowHeight}px` });
  marker.hidden = blank;
  state.watch(["row"], () => {
    marker.style.top = `${TOP + state.row * rowHeight}px`;
    label.textContent = results.labels[state.row];
  });
}
