// A rolling chart on a canvas. It keeps only the data that it was last given.

import { html, refill } from "./dom.js";

const MARGIN = { left: 58, right: 10, top: 8, bottom: 18 };
const [GRID, SOFT, AMBER] = ["#e8ebef", "#5d6b7a", "#d99000"];
const LOG_ABOVE = 30; // thresholds; a score that passes this gets a logarithmic axis

export class Chart {
  constructor(heading) {
    this.heading = heading;
    this.unit = html("span");
    this.key = html("span", { class: "key" });
    this.canvas = html("canvas", { role: "img" });
    const caption = html("figcaption", {}, heading, this.unit, this.key);
    this.element = html("figure", {}, caption, this.canvas);
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  show(data, span) {
    Object.assign(this, { data, span });
    this.unit.textContent = data.unit;
    this.canvas.setAttribute("aria-label", data.title);
    const entries = data.lines.map(({ name, colour }) => [name, colour]);
    if (data.threshold != null) entries.push([data.level ?? "threshold", AMBER]);
    refill(this.key, entries, ([name, colour]) => {
      const bar = html("i", { class: "bar" });
      bar.style.borderColor = colour;
      return html("span", {}, bar, name);
    });
    this.draw();
  }

  draw() {
    const { canvas, data, span } = this;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!data || !width) return;
    const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) {
      [canvas.width, canvas.height] = pixels;
    }
    const pen = canvas.getContext("2d");
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    const [left, right, top] = [MARGIN.left, width - MARGIN.right, MARGIN.top];
    const bottom = height - MARGIN.bottom;
    const axis = verticalAxis(data);
    const x = (time) => left + ((right - left) * (time - span[0])) / (span[1] - span[0]);
    const y = (value) => bottom - (bottom - top) * axis.share(value);
    const level = (value, colour) => stroke(pen, colour, 1, [[left, y(value)], [right, y(value)]]);

    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: SOFT, lineJoin: "round" });
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const value of axis.ticks) {
      level(value, GRID);
      pen.fillText(label(value), left - 6, y(value));
    }
    Object.assign(pen, { textAlign: "center", textBaseline: "top" });
    for (const time of ticks(...span, width / 90)) {
      pen.fillText(`${label(time)} s`, Math.min(x(time), width - 18), bottom + 5);
    }
    pen.beginPath();
    pen.rect(left, 0, right - left, bottom + 2);
    pen.clip();
    for (const { colour, time, values } of data.lines) {
      stroke(pen, colour, 1.5, joined(time, values).map((p) => p && [x(p[0]), y(p[1])]));
    }
    pen.setLineDash([6, 4]);
    if (data.threshold != null) level(data.threshold, AMBER);
  }
}

// Scans come every few seconds, so only a longer silence leaves a gap.
function joined(time, values) {
  const present = time.map((t, i) => [t, values[i]]).filter(([, value]) => value !== null);
  const waits = present.slice(1).map(([t], i) => t - present[i][0]);
  const usual = waits.toSorted((a, b) => a - b)[waits.length >> 1] ?? 0;
  const isGap = (i) => i && waits[i - 1] > 1.5 * usual && values[time.indexOf(present[i][0]) - 1] === null;
  return present.flatMap((point, i) => (isGap(i) ? [null, point] : [point]));
}

// A null is a missing sample, and leaves a gap.
function stroke(pen, colour, width, points) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  points.forEach((point, i) => {
    if (point && !points[i - 1]) pen.moveTo(point[0] - 0.1, point[1]);
    if (point) pen.lineTo(...point);
  });
  pen.stroke();
}

function verticalAxis({ lines, threshold }) {
  const values = lines.flatMap((line) => line.values).filter((value) => value !== null);
  if (threshold != null) values.push(0, threshold);
  let [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  if (threshold > 0 && high > LOG_ABOVE * threshold) {
    [low, high] = [Math.log10(threshold / LOG_ABOVE), Math.log10(2 * high)];
    const share = (value) => (Math.log10(Math.max(value, 10 ** low)) - low) / (high - low);
    return { share, ticks: ticks(low, high, 4).filter(Number.isInteger).map((p) => 10 ** p) };
  }
  const margin = Math.max(0.08 * (high - low), 1e-6 * Math.abs(high)) || 1;
  [low, high] = [low - margin, high + margin];
  return { share: (value) => (value - low) / (high - low), ticks: ticks(low, high, 4) };
}

// Round values, 1, 2 or 5 times a power of ten apart.
function ticks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function label(value) {
  const [rounded, size] = [Number(value.toPrecision(8)), Math.abs(value)];
  return size && (size < 1e-4 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}
