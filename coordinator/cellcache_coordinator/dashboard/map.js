// The stations: their discs, their states, and a ripple for each move.

import { layOut } from "./layout.js";
import { colour, onThemeChange } from "./page.js";
import { Viewport } from "./viewport.js";

const RIPPLE_MS = 900;

export class StationMap {
  #canvas;
  #view;
  #stations = new Map();
  #toScale = false;
  #frame = 0;

  constructor(canvas) {
    this.#canvas = canvas;
    this.#view = new Viewport(canvas, () => this.#redraw());
    onThemeChange(() => this.#redraw());
  }

  setStations(stations) {
    this.#stations = new Map(stations.map((station) => [station.id, station]));
    if (!stations.length) return this.#redraw();
    const { bounds, toScale } = layOut(stations);
    this.#toScale = toScale;
    this.#view.fit(bounds);
  }

  update(changed) {
    for (const news of changed) {
      const station = this.#stations.get(news.id);
      if (station && news.version !== station.version) station.movedAt = performance.now();
      if (station) Object.assign(station, news);
    }
    this.#redraw();
  }

  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const { width, height, scale } = this.#view;
    const pen = this.#canvas.getContext("2d");
    [this.#canvas.width, this.#canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const inks = Object.fromEntries(["settled", "moving", "down", "accent"].map((name) => [name, colour(name)]));
    const visible = [];
    for (const station of this.#stations.values()) {
      const [x, y] = this.#view.toScreen(...station.at);
      const r = station.reach * scale;
      if (x + r > 0 && x - r < width && y + r > 0 && y - r < height) visible.push({ station, x, y, r });
    }
    for (const { station, x, y, r } of visible) {
      pen.fillStyle = inks[station.state === "down" ? "down" : "accent"];
      pen.globalAlpha = 0.07;
      pen.fill(circle(x, y, r));
      const age = (performance.now() - (station.movedAt ?? -Infinity)) / RIPPLE_MS;
      if (age < 1) {
        [pen.strokeStyle, pen.globalAlpha] = [inks.moving, 1 - age];
        pen.stroke(circle(x, y, r * age));
        this.#redraw();
      }
    }
    pen.globalAlpha = 1;
    const size = visible.length > 500 ? 2 : 4;
    for (const { station, x, y } of visible) drawMark(pen, station.state, inks[station.state], x, y, size);
    if (this.#toScale && this.#stations.size) drawScale(pen, scale, height);
  }
}

function circle(x, y, r) {
  const path = new Path2D();
  path.arc(x, y, r, 0, 2 * Math.PI);
  return path;
}

// States differ in shape as well as in colour.
function drawMark(pen, state, ink, x, y, size) {
  pen.fillStyle = pen.strokeStyle = ink;
  pen.lineWidth = 2;
  const s = size * 1.3;
  if (state === "settled") pen.fill(circle(x, y, size));
  else if (state === "moving") pen.fill(new Path2D(`M${x - s} ${y}l${s} ${-s}l${s} ${s}l${-s} ${s}z`));
  else pen.stroke(new Path2D(`M${x - size} ${y - size}l${2 * size} ${2 * size}m0 ${-2 * size}l${-2 * size} ${2 * size}`));
}

function drawScale(pen, scale, height) {
  const power = 10 ** Math.floor(Math.log10(120 / scale));
  const metres = power * [5, 2, 1].find((step) => step * power * scale <= 120);
  pen.strokeStyle = pen.fillStyle = colour("text");
  pen.lineWidth = 1;
  pen.stroke(new Path2D(`M4.5 ${height - 10}v5.5h${metres * scale}v-5.5`));
  pen.font = "12px system-ui, sans-serif";
  pen.fillText(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, 10, height - 10);
}
