// Ids beside their marks, where they cover neither each other nor a mark.

const LABEL_HEIGHT = 10;
const LABEL_SIDES = [[1, -0.6], [-1, -0.6], [1, 0.6], [-1, 0.6], [0, -1], [0, 1], [1, 0], [-1, 0]];

/** Those of `labels` that have room, earlier ones first, each with its `box`. */
function placedLabels(labels, marks, radius, bounds) {
  const taken = marks.map(({ x, y }) => ({ x, y, halfWidth: radius, halfHeight: radius }));
  const overlap = (a, b) =>
    Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  const inside = ({ x, y, halfWidth, halfHeight }) =>
    x >= halfWidth && x <= bounds.width - halfWidth && y >= halfHeight && y <= bounds.height - halfHeight;
  return labels.flatMap((label) => {
    const [halfWidth, halfHeight] = [label.width / 2 + 1, LABEL_HEIGHT / 2];
    const boxes = LABEL_SIDES.map(([across, down]) => ({
      x: label.x + across * (halfWidth + radius + 0.5),
      y: label.y + down * (halfHeight + radius + 0.5),
      halfWidth,
      halfHeight,
    }));
    const box = boxes.find((it) => inside(it) && !taken.some((other) => overlap(it, other)));
    if (box) taken.push(box);
    return box ? [{ ...label, box }] : [];
  });
}

function writeOutlined(context, text, x, y, colour) {
  Object.assign(context, { textAlign: "center", strokeStyle: "#000c", lineWidth: 2.5 });
  context.strokeText(text, x, y);
  write(context, text, x, y, "center", colour);
}

function drawLabels(context, marks, radius, bounds) {
  context.font = `${LABEL_HEIGHT}px system-ui, sans-serif`;
  const labels = marks
    .filter((mark) => mark.found && !mark.selected)
    .map((mark) => ({ ...mark, width: context.measureText(mark.id).width }));
  for (const { id, box, colour } of placedLabels(labels, marks, radius, bounds)) {
    writeOutlined(context, id, box.x, box.y + 0.5, colour);
  }
  context.font = FONT;
}
