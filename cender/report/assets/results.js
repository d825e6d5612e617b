// Questions about the results, and their answers in words. A row is a row of the heat map.

const percent = (share) => (Number.isNaN(share) ? "−" : `${Math.round(100 * share)}%`);
const decimals = (value, places = 2) =>
  Number.isNaN(value) ? "−" : value.toFixed(places).replace(/^-(?=[0.]*$)/, "").replace("-", "−");

class Results {
  constructor(data) {
    Object.assign(this, data);
    this.ids = data.identities.ids;
    this.labels = this.ids.map((id) => data.names[id] ?? id);
    this.titles = this.ids.map((id) => (id in data.names ? `${id} ${data.names[id]}` : id));
    this.seconds = data.volumes.seconds;
    this.withImage = Object.keys(data.images).map(Number);
  }

  /** One identity's part of an array of samples. */
  row(name, row) {
    return this.identities[name].subarray(row * this.length, (row + 1) * this.length);
  }

  sample(row, t) {
    const [at, all] = [row * this.length + t, this.identities];
    return {
      value: all.activity[at],
      confidence: all.confidence[at] === this.noConfidence ? NaN : all.confidence[at] / 100,
      found: Boolean(all.bits[at] & this.bits.found),
      estimated: Boolean(all.bits[at] & this.bits.estimated),
      filled: Boolean(all.bits[at] & this.bits.filled),
      flag: this.flagNames[all.flags[at] - 1],
      x: all.x[at],
      y: all.y[at],
    };
  }

  nearestWithImage(t) {
    const nearer = (best, other) => (Math.abs(other - t) < Math.abs(best - t) ? other : best);
    return this.withImage.reduce(nearer, this.withImage[0] ?? t);
  }

  /** The best covered of the more active half, as a first trace to show; -1 if there is none. */
  tellingRow() {
    const spans = this.identities.ranges.map(([low, high]) => high - low);
    const median = [...spans].sort((a, b) => a - b)[spans.length >> 1];
    const scores = spans.map((span, row) => {
      const present = this.row("activity", row).reduce((n, value) => n + !Number.isNaN(value), 0);
      return present * (span >= median ? 2 : 1);
    });
    return scores.indexOf(Math.max(...scores));
  }

  secondsText(t) {
    return Number.isFinite(this.seconds?.[t]) ? `${decimals(this.seconds[t])} s` : "";
  }

  timeText(t) {
    return [`Volume ${t}`, this.secondsText(t)].filter(Boolean).join(" · ");
  }

  volumeText(t) {
    const { neurons, found, quality } = this.volumes;
    if (!neurons[t]) return this.skipped.includes(t) ? "skipped" : "no neurons found";
    const identified = Math.round(found[t] * this.ids.length) || 0;
    return `${neurons[t]} found · ${identified} identified · quality ${decimals(quality[t])}`;
  }

  sampleText(row, t) {
    const { value, confidence, found, filled, flag } = this.sample(row, t);
    const why = flag ?? (found || filled ? "no value" : "not found");
    return [
      Number.isNaN(value) ? `empty: ${why}` : `${this.unit} ${decimals(value)}`,
      filled && "filled position",
      !Number.isNaN(confidence) && `confidence ${decimals(confidence)}`,
    ].filter(Boolean).join(" · ");
  }
}
