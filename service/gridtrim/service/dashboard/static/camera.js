// Which part of the map is in view, and the pointer and the keys that change it.

const [MARGIN, CLICK_PX, STEP, NEAREST] = [36, 5, 1.4, 900];

export class Camera {
  x = 0;
  y = 0;
  scale = 1; // pixels for one unit of the map
  wholeScale = 0; // finding something never zooms out beyond it
  isMoved = false; // by the user, since it last showed the whole

  /** @param {HTMLCanvasElement} canvas @param {() => void} changed @param {(x: number, y: number) => void} picked */
  constructor(canvas, changed, picked) {
    this.canvas = canvas;
    this.changed = changed;
    let dragged = 0;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.pointer = [event.clientX, event.clientY];
      dragged = 0;
    });
    canvas.addEventListener("pointermove", ({ pointerId, clientX, clientY }) => {
      if (!this.pointer || !canvas.hasPointerCapture(pointerId)) return;
      const [right, down] = [clientX - this.pointer[0], clientY - this.pointer[1]];
      this.pointer = [clientX, clientY];
      dragged += Math.hypot(right, down);
      this.pan(right, down);
    });
    canvas.addEventListener("pointerup", (event) => dragged < CLICK_PX && picked(event.offsetX, event.offsetY));
    canvas.addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        this.zoom(
          STEP ** -Math.max(-2, Math.min(event.deltaY / (event.deltaMode ? 3 : 100), 2)),
          event.offsetX,
          event.offsetY,
        );
      },
      { passive: false },
    );
    canvas.addEventListener("keydown", (event) => {
      const [far, centre] = [canvas.clientHeight / 8, () => picked(canvas.clientWidth / 2, canvas.clientHeight / 2)];
      const action = {
        ArrowLeft: () => this.pan(far, 0),
        ArrowRight: () => this.pan(-far, 0),
        ArrowUp: () => this.pan(0, far),
        ArrowDown: () => this.pan(0, -far),
        "+": () => this.zoom(STEP),
        "=": () => this.zoom(STEP),
        "-": () => this.zoom(1 / STEP),
        Enter: centre,
      }[event.key];
      if (!action || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      action();
    });
  }

  /** @param {number} right @param {number} down */
  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
    this.isMoved = true;
    this.changed();
  }

  /** The given pixel stays where it is. @param {number} factor */
  zoom(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    const [right, down] = [x - this.canvas.clientWidth / 2, y - this.canvas.clientHeight / 2];
    this.pan(-right, -down);
    this.scale = Math.max(0.05, Math.min(this.scale * factor, NEAREST));
    this.pan(right, down);
  }

  /** @param {Box} box @param {boolean} isWhole */
  fit({ left, right, bottom, top }, isWhole) {
    const room = (/** @type {number} */ pixels) => Math.max(pixels - 2 * MARGIN, MARGIN);
    [this.x, this.y, this.isMoved] = [(left + right) / 2, (bottom + top) / 2, !isWhole];
    this.scale = Math.min(
      room(this.canvas.clientWidth) / (right - left || 1),
      room(this.canvas.clientHeight) / (top - bottom || 1),
    );
    if (isWhole) this.wholeScale = this.scale;
    this.scale = Math.max(this.scale, this.wholeScale);
    this.changed();
  }

  /** In pixels. @param {Chart["buses"]} buses */
  project(buses) {
    const [x, y] = [
      this.canvas.clientWidth / 2 - this.x * this.scale,
      this.canvas.clientHeight / 2 + this.y * this.scale,
    ];
    return { x: buses.x.map((value) => x + value * this.scale), y: buses.y.map((value) => y - value * this.scale) };
  }
}
