// Moving through time: the slider, the buttons, the keys and the lists of volumes.

const PLAY_INTERVAL = 140; // ms

function step(results, state, by) {
  const { t, onlyImages } = state;
  if (!onlyImages) return state.set({ t: clamp(t + by, 0, results.length - 1) });
  const ahead = results.withImage.filter((other) => (other - t) * by > 0);
  if (by < 0) ahead.reverse();
  state.set({ t: ahead.slice(0, Math.abs(by)).at(-1) ?? t });
}

function addPlaying(results, state) {
  let timer;
  const advance = () => {
    const { t } = state;
    step(results, state, 1);
    if (state.t === t) state.set({ playing: false });
  };
  element("play").addEventListener("click", () => {
    const end = state.onlyImages ? results.withImage.at(-1) : results.length - 1;
    state.set({ playing: !state.playing, t: !state.playing && state.t >= end ? 0 : state.t });
  });
  state.watch(["playing"], () => {
    clearInterval(timer);
    if (state.playing) timer = setInterval(advance, PLAY_INTERVAL);
    element("play").textContent = state.playing ? "Pause" : "Play";
  });
}

function addStepping(results, state) {
  const [slider, box, last] = [element("slider"), element("volume"), results.length - 1];
  const showTime = () => (slider.value = box.value = state.t);
  slider.max = box.max = last;
  slider.addEventListener("input", () => {
    state.set({ t: state.onlyImages ? results.nearestWithImage(slider.valueAsNumber) : slider.valueAsNumber });
    showTime();
  });
  box.addEventListener("change", () => {
    if (box.value) state.set({ t: clamp(Math.round(box.valueAsNumber), 0, last) });
    showTime();
  });
  element("previous").addEventListener("click", () => step(results, state, -1));
  element("next").addEventListener("click", () => step(results, state, 1));
  addPlaying(results, state);

  const listed = document.querySelectorAll(".volumes button");
  for (const button of listed) {
    button.addEventListener("click", () => {
      state.set({ t: Number(button.dataset.t), playing: false });
      reveal("projection");
    });
  }
  state.watch(["t"], () => {
    showTime();
    element("seconds").value = results.secondsText(state.t);
    for (const button of listed) button.setAttribute("aria-current", Number(button.dataset.t) === state.t);
    // A zoomed chart follows.
    const span = state.last - state.first;
    const first = clamp(state.t - (span >> 1), 0, last - span);
    if (state.t < state.first || state.t > state.last) state.set({ first, last: first + span });
  });
}
