// What is selected, and who redraws when it changes.

class State {
  #watchers = [];

  constructor(values) {
    Object.assign(this, values);
  }

  set(values) {
    const changed = Object.keys(values).filter((key) => values[key] !== this[key]);
    Object.assign(this, values);
    for (const { keys, react } of this.#watchers) {
      if (keys.some((key) => changed.includes(key))) react();
    }
  }

  /** Calls `react` now, and whenever one of `keys` changes. */
  watch(keys, react) {
    this.#watchers.push({ keys, react });
    react();
  }
}
