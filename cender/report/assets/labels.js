// Ids beside their marks, where they cover neither each other nor a mark.

const LABEL_HEIGHT = 10;
const LABEL_SIDES = [[1, -0.6], [-1, -0.6], [1, 0.6], [-1, 0.6], [0, -1], [0, 1], [1, 0], [-1, 0]];

/** Those of `labels` that have room, earlier ones first, each with its `box`. */
function placedLabels(labels, marks, radius, bounds, gaps) {
  const taken = marks.map(({ x, y }) => ({ x, y, halfWidth: radius, halfHeight: radius }));
  const overlap = (a, b) =>
    Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  const inside = ({ x, y, halfWidth, halfHeight }) =>
    x >= halfWidth && x <= bounds.width - halfWidth && y >= halfHeight && y <= bounds.height - halfHeight;
  return labels.flatMap((label) => {
    const [halfWidth, halfHeight] = [label.width / 2 + 1, LABEL_HEIGHT / 2];
    const boxes = gaps.flatMap((gap) =>
      LABEL_SIDES.map(([across, down]) => ({
        x: label.x + across * (halfWidth + radius + 0.5 + gap),
        y: label.y + down * (halfHeight + radius + 0.5 + gap),
        halfWidth,
        halfHeight,
        gap,
      })),
    );
    const box = boxes.find((it) => inside(it) && !taken.some((other) => overlap(it, other)));
    if (box) taken.push(box);
    return box ? [{ ...label, box }] : [];
  });
}

/** Marks in crowded places come first, since the others have room to spare. */
function crowdedFirst(marks) {
  const crowding = new Map(marks.map((mark) => [mark, marksNear(marks, mark, 3 * LABEL_HEIGHT).length]));
  return [...marks].sort((a, b) => crowding.get(b) - crowding.get(a));
}

/** A line from a mark to the nearest point of its label. */
function drawLeader(context, { x, y, box, colour }) {
  const end = [clamp(x, box.x - box.halfWidth, box.x + box.halfWidth), clamp(y, box.y - box.halfHeight, box.y + box.halfHeight)];
  stroke(context, [[x, y], end], colour, 0.7);
}

function writeOutlined(context, text, x, y, colour) {
  Object.assign(context, { textAlign: "center", strokeStyle: "#000c", lineWidth: 2.5 });
  context.strokeText(text, x, y);
  write(context, text, x, y, "center", colour);
}

/** Labels those of the `marks` that are `wanted`. `gaps` are the distances to try, in pixels. */
function drawLabels(context, wanted, marks, radius, bounds, gaps = [0]) {
  context.font = `${LABEL_HEIGHT}px system-ui, sans-serif`;
  const labels = wanted.map((mark) => ({ ...mark, width: context.measureText(mark.id).width }));
  const placed = placedLabels(labels, marks, radius, bounds, gaps);
  for (const label of placed) if (label.box.gap) drawLeader(context, label);
  for (const { id, box, colour } of placed) writeOutlined(context, id, box.x, box.y + 0.5, colour);
  context.font = FONT;
}
