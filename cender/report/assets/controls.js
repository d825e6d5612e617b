// The options, the choice of a neuron, and the keyboard.

/** Scrolls to a part of the explorer if it is out of sight. */
function reveal(id) {
  const { top, bottom } = element(id).getBoundingClientRect();
  const hidden = top < element("controls").offsetHeight || bottom > innerHeight;
  if (hidden) element(id).scrollIntoView({ block: "center" });
}

function addOptions(results, state) {
  const boxes = { onlyImages: "only-images", showIds: "show-ids", magnify: "magnify", ownRange: "own-range" };
  Object.assign(boxes, { meanIds: "mean-ids", meanMagnify: "mean-magnify" });
  for (const [key, id] of Object.entries(boxes)) {
    element(id).checked = Boolean(state[key]);
    element(id).addEventListener("change", () => state.set({ [key]: element(id).checked }));
  }
  element("only-images").parentElement.hidden = !state.onlyImages;
  element("whole").addEventListener("click", () => showAllVolumes(results, state));
  state.watch(["first", "last"], () => {
    element("whole").hidden = state.last - state.first + 1 === results.length;
  });
}

function addNeuronChoice(results, state) {
  const choice = element("neuron");
  const inOrder = (a, b) => results.labels[a.value].localeCompare(results.labels[b.value], "en", { numeric: true });
  choice.append(...results.titles.map((title, row) => new Option(title, row)).sort(inOrder));
  choice.hidden = !results.ids.length;
  choice.addEventListener("change", () => state.set({ row: Number(choice.value) }));
  state.watch(["row"], () => (choice.value = state.row));
}

function addKeys(results, state) {
  document.addEventListener("keydown", (event) => {
    const { key, target, shiftKey, altKey, ctrlKey, metaKey } = event;
    if (altKey || ctrlKey || metaKey || target.matches("select, [type=number]")) return;
    const along = { ArrowLeft: -1, ArrowRight: 1 }[key];
    // Elsewhere, up and down scroll the page as usual.
    const down = target.closest("#explorer") && results.ids.length && { ArrowUp: -1, ArrowDown: 1 }[key];
    const stride = shiftKey ? 10 : 1;
    if (along) step(results, state, along * stride);
    else if (down) state.set({ row: clamp(state.row + down * stride, 0, results.ids.length - 1) });
    else return;
    event.preventDefault();
  });
}
