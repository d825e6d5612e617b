// Coverage and confidence along time.

function showByVolume(results, state) {
  const { found, traced, confidence } = results.volumes;
  const series = [
    { name: "identities found", values: found, colour: COLOURS.missing },
    { name: "coverage", values: traced, colour: COLOURS.accent },
    { name: "mean confidence", values: confidence, colour: COLOURS.confidence },
  ];
  const chart = new TimeChart("by-volume", results, state, {
    height: 104,
    describe: (t) => [results.timeText(t), ...series.map((it) => `${it.name} ${percent(it.values[t])}`)],
  });
  showLegend(element("volume-legend"), series);
  state.watch(["first", "last", "layout"], () => {
    const context = chart.begin();
    const lower = (low, value) => (value < low ? value : low);
    const lowest = series.map(({ values }) => values.subarray(state.first, state.last + 1).reduce(lower, 0.8));
    const y = chart.valueAxis(context, Math.floor(5 * Math.min(...lowest)) / 5, 1, chart.height, "", percent);
    const lineWidth = chart.count > chart.width ? 0.7 : 1.4;
    for (const { values, colour } of series) chart.line(context, values, y, colour, lineWidth);
  });
}
