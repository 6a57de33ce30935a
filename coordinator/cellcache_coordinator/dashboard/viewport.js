// Pan and zoom for a canvas, by pointer, wheel and keyboard. World units are metres, with y upwards.

const KEY_STEP_PX = 40;
const CLICK_SLOP_PX = 4;

export class Viewport {
  scale = 1; // pixels to the metre
  #centre = [0, 0];
  #bounds = [0, 0, 1, 1];
  #canvas;
  #changed;

  constructor(canvas, changed, clicked) {
    this.#canvas = canvas;
    this.#changed = changed;
    let travelled = 0;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      travelled = 0;
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      travelled += Math.hypot(event.movementX, event.movementY);
      this.#pan(event.movementX, event.movementY);
    });
    canvas.addEventListener("click", (event) => travelled < CLICK_SLOP_PX && clicked(event.offsetX, event.offsetY));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / 400), event.offsetX, event.offsetY);
    }, { passive: false });
    canvas.addEventListener("keydown", (event) => this.#onKey(event));
    new ResizeObserver(() => this.fit()).observe(canvas);
  }

  toScreen(x, y) {
    return [
      this.width / 2 + (x - this.#centre[0]) * this.scale,
      this.height / 2 - (y - this.#centre[1]) * this.scale,
    ];
  }

  // The same network keeps the reader's pan and zoom.
  show(bounds) {
    const same = String(bounds) === String(this.#bounds);
    this.#bounds = bounds;
    if (same) this.#changed();
    else this.fit();
  }

  fit() {
    const [west, south, east, north] = this.#bounds;
    [this.width, this.height] = [this.#canvas.clientWidth, this.#canvas.clientHeight];
    this.#centre = [(west + east) / 2, (south + north) / 2];
    this.scale = 0.94 * Math.min(this.width / (east - west), this.height / (north - south));
    this.#changed();
  }

  zoom(factor, atX = this.width / 2, atY = this.height / 2) {
    if (this.scale * factor > 100 || this.scale * factor < 1e-6) return;
    this.scale *= factor;
    this.#pan((1 - factor) * (atX - this.width / 2), (1 - factor) * (atY - this.height / 2));
  }

  #pan(right, down) {
    this.#centre = [this.#centre[0] - right / this.scale, this.#centre[1] + down / this.scale];
    this.#changed();
  }

  #onKey(event) {
    const action = {
      ArrowLeft: () => this.#pan(KEY_STEP_PX, 0),
      ArrowRight: () => this.#pan(-KEY_STEP_PX, 0),
      ArrowUp: () => this.#pan(0, KEY_STEP_PX),
      ArrowDown: () => this.#pan(0, -KEY_STEP_PX),
      "+": () => this.zoom(1.4),
      "=": () => this.zoom(1.4),
      "-": () => this.zoom(1 / 1.4),
      0: () => this.fit(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  }
}
