// What all canvases share.

const COLOURS = {
  ink: "#1c2733",
  muted: "#5b6876",
  grid: "#e6eaef",
  accent: "#0b6bcb",
  selected: "#e5383b",
  confidence: "#009e73",
  filled: "#e08a00",
  missing: "#8793a0",
};
const FONT = "11px system-ui, sans-serif";

const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A blank context in CSS pixels, as sharp as the screen. */
function cleared(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(context, { font: FONT, textBaseline: "middle", lineJoin: "round" });
  return { context, width, height };
}

function write(context, text, x, y, textAlign = "left", fillStyle = COLOURS.muted) {
  Object.assign(context, { textAlign, fillStyle }).fillText(text, x, y);
}

function writeUpright(context, text, x, y) {
  context.save();
  context.translate(x, y);
  context.rotate(-Math.PI / 2);
  write(context, text, 0, 0, "center");
  context.restore();
}

function stroke(context, points, strokeStyle, lineWidth = 1) {
  Object.assign(context, { strokeStyle, lineWidth }).beginPath();
  for (const [x, y] of points) context.lineTo(x, y);
  context.stroke();
}

function circle(context, x, y, radius, fillStyle, strokeStyle, lineWidth = 1) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  if (fillStyle) Object.assign(context, { fillStyle }).fill();
  if (strokeStyle) Object.assign(context, { strokeStyle, lineWidth }).stroke();
}

/** The first of 1, 2, 5, 10, 20 and so on, up or down, that is at least `size`. */
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size);
}

/** At most `most` intervals' worth of round numbers from `low` to `high`. */
function ticks(low, high, most, leastStep = 1e-4) {
  const step = roundStep(Math.max((high - low) / most, leastStep));
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

function pointerIn(canvas, event) {
  const { left, top } = canvas.getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

/** The marks within `reach` of a point, the nearest first. */
function marksNear(marks, { x, y }, reach) {
  const distance = (mark) => Math.hypot(mark.x - x, mark.y - y);
  return marks.filter((mark) => distance(mark) <= reach).sort((a, b) => distance(a) - distance(b));
}

function showLegend(legend, entries) {
  const items = entries.map(({ name, colour }) => {
    const [item, key] = [document.createElement("span"), document.createElement("i")];
    key.className = "key";
    key.style.background = colour;
    item.append(key, name);
    return item;
  });
  legend.replaceChildren(...items);
}
