// Asks again and again while the tab is visible. An answer that a newer question overtook is dropped.

export class Poller {
  #round = 0;
  #timer = null;
  #active = false;

  constructor(seconds, ask, show, fail) {
    Object.assign(this, { seconds, ask, show, fail });
    document.addEventListener("visibilitychange", () => document.hidden || this.refresh());
  }

  start() {
    this.#active = true;
    this.refresh();
  }

  stop() {
    this.#active = false;
    this.#round++;
    clearTimeout(this.#timer);
  }

  async refresh() {
    if (!this.#active) return;
    clearTimeout(this.#timer);
    const round = ++this.#round;
    const report = await this.ask().then(
      (answer) => () => this.show(answer),
      (error) => () => this.fail(error),
    );
    if (round !== this.#round) return;
    this.#timer = setTimeout(() => document.hidden || this.refresh(), this.seconds * 1000);
    report();
  }
}
