// A chart along time: its axes and cursor, a click to go to a volume, and a drag to zoom.

const [LEFT, RIGHT, TOP, AXIS_LINE] = [58, 6, 4, 15];
const LEAST_DRAG = 6; // pixels
const IMAGE_REACH = 3; // pixels within which a click prefers a volume that has an image

class TimeChart {
  /** `choose` gives what else a click at a height selects. */
  constructor(id, results, state, { height, choose = () => ({}), describe }) {
    Object.assign(this, { box: element(id), results, state, height });
    this.canvas = this.box.querySelector("canvas");
    this.canvas.style.height = `${TOP + height + 4 + AXIS_LINE * (results.seconds ? 2 : 1)}px`;
    state.watch(["layout"], () => (this.width = this.canvas.clientWidth - LEFT - RIGHT));
    const cursor = this.layer("cursor");
    state.watch(["t", "first", "last", "layout"], () => {
      cursor.hidden = state.t < state.first || state.t > state.last;
      cursor.style.left = `${this.x(state.t)}px`;
    });
    this.#listen(choose);
    addTooltip(this.canvas, (at) => this.#holds(at) && describe(this.#clicked(at.x), at.y));
  }

  /** An element over the plot, which moves without anything being redrawn. */
  layer(className) {
    const layer = Object.assign(document.createElement("div"), { className });
    Object.assign(layer.style, { top: `${TOP}px`, height: `${this.height}px` });
    return this.box.appendChild(layer);
  }

  get count() {
    return this.state.last - this.state.first + 1;
  }

  x(t) {
    return LEFT + ((t - this.state.first + 0.5) / this.count) * this.width;
  }

  #volumeAt(x) {
    const { first, last } = this.state;
    return clamp(first + Math.floor(((x - LEFT) / this.width) * this.count), first, last);
  }

  #clicked(x) {
    const t = this.#volumeAt(x);
    const other = this.results.nearestWithImage(t);
    const near = Math.abs(this.x(other) - this.x(t)) <= IMAGE_REACH;
    return this.state.onlyImages && near ? other : t;
  }

  #holds({ x, y }) {
    return x >= LEFT && x <= LEFT + this.width && y >= TOP && y < TOP + this.height;
  }

  #listen(choose) {
    const [canvas, brush] = [this.canvas, this.layer("brush")];
    const across = (event) => clamp(pointerIn(canvas, event).x, LEFT, LEFT + this.width);
    const dragged = (event) => [start.x, across(event)].sort((a, b) => a - b);
    let start = null;
    brush.hidden = true;
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button || !this.#holds(pointerIn(canvas, event))) return;
      start = pointerIn(canvas, event);
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!start) return;
      const [from, to] = dragged(event);
      brush.hidden = to - from < LEAST_DRAG;
      Object.assign(brush.style, { left: `${from}px`, width: `${to - from}px` });
    });
    canvas.addEventListener("pointerup", (event) => {
      if (!start) return;
      const [from, to] = dragged(event);
      const [first, last] = [this.#volumeAt(from), this.#volumeAt(to)];
      if (to - from >= LEAST_DRAG && last > first) this.state.set({ first, last });
      else this.state.set({ t: this.#clicked(start.x), ...choose(start.y) });
    });
    canvas.addEventListener("lostpointercapture", () => ([start, brush.hidden] = [null, true]));
    canvas.addEventListener("dblclick", () => showAllVolumes(this.results, this.state));
  }

  /** A context with nothing but the time axes. */
  begin() {
    const { context } = cleared(this.canvas);
    const [{ first, last }, { seconds }] = [this.state, this.results];
    const [bottom, most] = [TOP + this.height, Math.max(this.width / 60, 2)];
    const label = (text, x, line) => {
      const half = context.measureText(text).width / 2;
      const inside = clamp(x, LEFT + half, LEFT + this.width + RIGHT - half);
      write(context, text, inside, bottom + AXIS_LINE * line - 3, "center");
    };
    stroke(context, [[LEFT, bottom + 0.5], [LEFT + this.width, bottom + 0.5]], COLOURS.missing);
    write(context, "volume", LEFT - 9, bottom + AXIS_LINE - 3, "right");
    for (const t of ticks(first, last, most, 1)) {
      stroke(context, [[this.x(t), bottom], [this.x(t), bottom + 4]], COLOURS.missing);
      label(String(t), this.x(t), 1);
    }
    if (!seconds) return context;
    write(context, "seconds", LEFT - 9, bottom + 2 * AXIS_LINE - 3, "right");
    for (const time of ticks(seconds[first], seconds[last], most)) {
      const after = Math.max(seconds.findIndex((it) => it >= time - 1e-9), first);
      const back = (seconds[after] - time) / (seconds[after] - seconds[after - 1]) || 0;
      label(String(time), this.x(after - back), 2);
    }
    return context;
  }

  /** Draws a grid from `low` to `high` in the top `height` pixels, and returns its scale. */
  valueAxis(context, low, high, height, title, format = (it) => String(it).replace("-", "−")) {
    const y = (value) => TOP + 3 + (height - 8) * (1 - (value - low) / (high - low));
    for (const value of ticks(low, high, 5)) {
      stroke(context, [[LEFT, y(value)], [LEFT + this.width, y(value)]], COLOURS.grid);
      write(context, format(value), LEFT - 6, y(value), "right");
    }
    writeUpright(context, title, 8, TOP + height / 2);
    return y;
  }

  /** A line that breaks at every NaN. A sample between two gaps is a dot. */
  line(context, values, y, colour, lineWidth) {
    const { first, last } = this.state;
    const has = (t) => t >= first && t <= last && !Number.isNaN(values[t]);
    let points = [];
    for (let t = first; t <= last; t++) {
      if (!has(t)) continue;
      points.push([this.x(t), y(values[t])]);
      // A long, jagged path takes far longer to draw than its pieces.
      if (has(t + 1) && points.length < 64) continue;
      if (points.length > 1) stroke(context, points, colour, lineWidth);
      else circle(context, ...points[0], 1.2 * lineWidth, colour);
      points = has(t + 1) ? points.slice(-1) : [];
    }
  }

  /** The volumes [from, to) of each column, of which there is at most one to a pixel. */
  columns() {
    const length = clamp(Math.floor(this.width), 1, this.count);
    const edge = (i) => this.state.first + Math.floor((i * this.count) / length);
    return Array.from({ length }, (_, i) => [edge(i), edge(i + 1)]);
  }

  say(context, text) {
    write(context, text, LEFT + this.width / 2, TOP + this.height / 2 - 8, "center");
  }
}

function showAllVolumes(results, state) {
  state.set({ first: 0, last: results.length - 1 });
}
