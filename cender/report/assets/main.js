// Starts the page.

async function start() {
  const results = new Results(await unpacked(JSON.parse(element("data").textContent)));
  const { length, withImage, skipped, unreadable } = results;
  const layout = () => `${element("explorer").clientWidth} at ${devicePixelRatio}`;
  const state = new State({
    t: results.typical,
    row: results.tellingRow(),
    first: 0, // the volumes that the charts span
    last: length - 1,
    onlyImages: withImage.length > 0 && withImage.length + skipped.length + unreadable.length < length,
    showIds: true,
    meanIds: true,
    test: 0, // the behaviour whose tuned neurons are shown
    layout: layout(), // changes whenever the canvases must be measured again
  });
  const parts = [addOptions, addNeuronChoice, addStepping, addKeys];
  parts.push(showProjection, showTrace, showBehaviour, showHeatMap, showByVolume, showTuned, showMean, showByNeuron);
  for (const part of parts) part(results, state);

  const measure = () => state.set({ layout: layout() });
  // In the next frame, since redrawing can change the explorer's height.
  new ResizeObserver(() => requestAnimationFrame(measure)).observe(element("explorer"));
}

start().catch((error) => {
  element("failure").hidden = false;
  element("failure").textContent = `The pictures could not be drawn (${error.message}). They need a browser from 2023 or later.`;
  throw error;
});
