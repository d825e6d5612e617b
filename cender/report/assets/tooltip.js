// A few lines beside the pointer.

/** `describe` gives the lines for a point of the canvas, or nothing. */
function addTooltip(canvas, describe) {
  const tooltip = element("tooltip");
  canvas.addEventListener("pointermove", (event) => {
    const lines = event.buttons ? null : describe(pointerIn(canvas, event));
    tooltip.hidden = !lines;
    if (!lines) return;
    tooltip.textContent = lines.join("\n");
    const right = document.documentElement.clientWidth - tooltip.offsetWidth - 4;
    tooltip.style.left = `${clamp(event.clientX + 14, 0, right)}px`;
    tooltip.style.top = `${Math.max(event.clientY - tooltip.offsetHeight - 10, 0)}px`;
  });
  canvas.addEventListener("pointerleave", () => (tooltip.hidden = true));
}
