// The miss probability over time, against the levels it should beat.

import { colour, onThemeChange } from "./page.js";

const MAX_POINTS = 10000;
const TAIL = 0.15; // the flat stretch drawn after the last change, as a share of what came before

export class Curve {
  #element;
  #points = [];
  #status;

  constructor(element) {
    this.#element = element;
    onThemeChange(() => this.#draw());
  }

  setHistory(points) {
    // Stations that are still starting would stretch the axis up to 1.
    const first = points.findIndex((point) => point.state === "converged");
    this.#points = points.slice(Math.max(first, 0));
  }

  update(status) {
    this.#status = status;
    const last = this.#points.at(-1);
    const changed = ["miss_probability", "epoch", "stations_live"].some((key) => last?.[key] !== status[key]);
    if (changed && status.stations_live + this.#points.length > 0 && !(status.time < last?.time)) {
      this.#points = [...this.#points.slice(-MAX_POINTS), status];
    }
    this.#draw();
  }

  #draw() {
    const points = this.#points;
    if (!points.length || !this.#status?.levels) return;
    const origin = points[0].time;
    const span = points.at(-1).time - origin;
    const end = Math.max(span, Math.min(this.#status.time - origin, span * (1 + TAIL) + 1));
    const level = (name, y, ink) => ({
      name, x: [0, end], y: [y, y], mode: "lines", line: { color: colour(ink), dash: "dash", width: 1.5 },
    });
    const traces = [
      {
        name: "network",
        x: [...points.map((point) => point.time - origin), end],
        y: [...points, points.at(-1)].map((point) => point.miss_probability),
        mode: "lines",
        line: { color: colour("accent"), shape: "hv", width: 2.5 },
      },
      level("most popular", this.#status.levels.popular, "quiet"),
      level("independent", this.#status.levels.independent, "other"),
    ];
    const axis = { gridcolor: colour("line"), zeroline: false, automargin: true };
    const layout = {
      margin: { l: 8, r: 8, t: 8, b: 8 },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      font: { color: colour("text"), family: "system-ui, sans-serif" },
      legend: { orientation: "h", y: 1, yanchor: "bottom" },
      xaxis: { ...axis, title: { text: `seconds since ${new Date(origin * 1000).toLocaleTimeString()}` } },
      yaxis: { ...axis, hoverformat: ".5f" },
      uirevision: "keep the reader's zoom",
    };
    Plotly.react(this.#element, traces, layout, { displayModeBar: false, responsive: true });
  }
}
