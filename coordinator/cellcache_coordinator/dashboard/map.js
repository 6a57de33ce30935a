// The stations: their coverage, their states, and a ripple for each move.

import { layOut } from "./layout.js";
import { byId, colour, onThemeChange } from "./page.js";
import { Viewport } from "./viewport.js";

const RIPPLE_MS = 900;
const MAX_RIPPLES = 150;
const PICK_PX = 16;

export class StationMap {
  stations = new Map();
  #canvas = byId("map");
  #coverage = document.createElement("canvas"); // slow to draw, so kept from frame to frame
  #coverageDrawn = false;
  #view;
  #toScale = false;
  #frame = 0;
  #offering = null; // the stations that offer the chosen item, if one is chosen
  #chosen = null;

  constructor(onPick) {
    this.#view = new Viewport(this.#canvas, () => this.#redraw(), (x, y) => onPick(this.#nearest(x, y)));
    onThemeChange(() => this.#redraw());
    byId("zoom-in").onclick = () => this.#view.zoom(1.5);
    byId("zoom-out").onclick = () => this.#view.zoom(1 / 1.5);
  }

  setStations(stations) {
    const { bounds, toScale } = layOut(stations);
    this.stations = new Map(stations.map((station) => [station.id, station]));
    this.#toScale = toScale;
    this.#view.show(bounds);
  }

  update(changed) {
    let coverageChanges = false;
    for (const news of changed) {
      const station = this.stations.get(news.id);
      if (!station) continue;
      if (news.version !== station.version) station.movedAt = performance.now();
      coverageChanges ||= (news.state === "down") !== (station.state === "down");
      Object.assign(station, news);
    }
    this.#redraw(coverageChanges);
  }

  showOffering(ids) {
    this.#offering = ids && new Set(ids);
    this.#redraw();
  }

  choose(detail) {
    this.#chosen = detail;
    this.#redraw(false);
  }

  #visible() {
    const { width, height, scale } = this.#view;
    return [...this.stations.values()].flatMap((station) => {
      const [x, y] = this.#view.toScreen(...station.at);
      const r = station.reach * scale;
      return x + r > 0 && x - r < width && y + r > 0 && y - r < height ? [{ station, x, y, r }] : [];
    });
  }

  #nearest(atX, atY) {
    const distance = ({ x, y }) => Math.hypot(x - atX, y - atY);
    return this.#visible().filter((spot) => distance(spot) < PICK_PX).sort((a, b) => distance(a) - distance(b))[0]?.station.id ?? "";
  }

  #redraw(coverageToo = true) {
    this.#coverageDrawn &&= !coverageToo;
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      if (this.#view.width) this.#draw();
    });
  }

  #cleared(canvas) {
    const pen = canvas.getContext("2d");
    [canvas.width, canvas.height] = [this.#view.width * devicePixelRatio, this.#view.height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  #drawCoverage(visible) {
    const pen = this.#cleared(this.#coverage);
    const [usual, down, offering] = [this.#offering ? "quiet" : "accent", "down", "other"].map(colour);
    for (const { station, x, y, r } of visible) {
      const offers = this.#offering?.has(station.id);
      pen.fillStyle = offers ? offering : station.state === "down" ? down : usual;
      pen.globalAlpha = offers ? 0.4 : this.#offering ? 0.04 : 0.07;
      outline(pen, station, x, y, r).fill();
      if (station.rings && visible.length <= 2000) {
        [pen.strokeStyle, pen.globalAlpha] = [pen.fillStyle, 0.25]; // or the sectors of a mast would look like one disc
        pen.stroke();
      }
    }
    this.#coverageDrawn = true;
  }

  #draw() {
    const { width, height, scale } = this.#view;
    const visible = this.#visible();
    if (!this.#coverageDrawn) this.#drawCoverage(visible);
    const pen = this.#cleared(this.#canvas);
    pen.drawImage(this.#coverage, 0, 0, width, height);

    const age = ({ station }) => (performance.now() - (station.movedAt ?? -Infinity)) / RIPPLE_MS;
    const rippling = matchMedia("(prefers-reduced-motion)").matches ? [] : visible.filter((spot) => age(spot) < 1);
    pen.strokeStyle = colour("moving");
    for (const spot of rippling.slice(0, MAX_RIPPLES)) {
      pen.globalAlpha = Math.max(0, 1 - age(spot));
      outline(pen, spot.station, spot.x, spot.y, spot.r * age(spot)).stroke();
    }
    if (rippling.length) this.#redraw(false);
    pen.globalAlpha = 1;
    this.#drawChosen(pen);
    const inks = Object.fromEntries(["settled", "moving", "down"].map((state) => [state, colour(state)]));
    for (const { station, x, y } of visible) drawMark(pen, station.state, inks[station.state], x, y, visible.length > 500 ? 2 : 4);
    if (this.#toScale) drawScale(pen, scale, height);
  }

  #drawChosen(pen) {
    const station = this.stations.get(this.#chosen?.id);
    if (!station) return;
    const [x, y] = this.#view.toScreen(...station.at);
    pen.strokeStyle = colour("text");
    outline(pen, station, x, y, station.reach * this.#view.scale);
    for (const other of this.#chosen.neighbours.map((id) => this.stations.get(id)).filter(Boolean)) {
      pen.moveTo(x, y);
      pen.lineTo(...this.#view.toScreen(...other.at));
    }
    pen.stroke();
  }
}

// The station's disc or shape, at a size where its reach is `r` pixels.
function outline(pen, station, x, y, r) {
  if (!station.rings) return circle(pen, x, y, r);
  const scale = r / station.reach;
  pen.beginPath();
  for (const ring of station.rings) {
    ring.forEach(([east, north], index) => pen[index ? "lineTo" : "moveTo"](x + east * scale, y - north * scale));
  }
  return pen;
}

function circle(pen, x, y, r) {
  pen.beginPath();
  pen.arc(x, y, r, 0, 2 * Math.PI);
  return pen;
}

// States differ in shape as well as in colour.
function drawMark(pen, state, ink, x, y, size) {
  pen.fillStyle = pen.strokeStyle = ink;
  pen.lineWidth = 2;
  const s = size * 1.3;
  if (state === "settled") circle(pen, x, y, size).fill();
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
