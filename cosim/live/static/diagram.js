// The one-line diagram. It is built once, and each picture only changes its classes and sizes.

import { svg } from "./dom.js";

const HEAVY = 0.8; // of a branch's rating
const RADIUS = 12;
const PARALLEL_GAP = 12;
const LABELLED_BUSES = 60; // with more, the flows are in the tooltips alone

export class Diagram {
  constructor(element, outline, choose) {
    this.element = element;
    const at = this.place(outline.buses);
    const circuits = new Map();
    const labelled = outline.buses.length <= LABELLED_BUSES;
    this.branches = outline.branches.map((branch) => {
      const pair = branch.ends.toSorted().join(" ");
      circuits.set(pair, (circuits.get(pair) ?? -1) + 1);
      return drawBranch(branch, at, circuits.get(pair), labelled);
    });
    this.buses = outline.buses.map((bus) => drawBus(bus, at.get(bus.name)));
    for (const { name, group } of [...this.branches, ...this.buses]) {
      group.dataset.part = name;
      group.addEventListener("click", () => choose(name));
      element.append(group);
    }
    element.addEventListener("wheel", (event) => this.zoom(event), { passive: false });
    element.addEventListener("pointermove", (event) => this.pan(event));
  }

  // The drawing grows with the grid, so that buses keep their distance.
  place(buses) {
    const side = Math.max(88 * Math.sqrt(buses.length), 400);
    const [x, y] = [0, 1].map((axis) => {
      const values = buses.map((bus) => bus.at[axis]);
      const low = values.reduce((a, b) => Math.min(a, b));
      const range = values.reduce((a, b) => Math.max(a, b)) - low;
      return values.map((value) => side * (range ? (value - low) / range : 0.5));
    });
    this.whole = [-2 * RADIUS, -2 * RADIUS, side + 4 * RADIUS, side + 4 * RADIUS];
    this.look(this.whole);
    return new Map(buses.map((bus, i) => [bus.name, [x[i], side - y[i]]]));
  }

  look(box) {
    this.box = box[2] >= this.whole[2] ? this.whole : box;
    this.element.setAttribute("viewBox", this.box.join(" "));
  }

  zoom(event) {
    if (!event.ctrlKey) return;
    event.preventDefault();
    const toDrawing = this.element.getScreenCTM().inverse();
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(toDrawing);
    const [left, top, side] = this.box;
    const by = Math.max(event.deltaY > 0 ? 1.2 : 1 / 1.2, (10 * RADIUS) / side);
    this.look([x - (x - left) * by, y - (y - top) * by, side * by, side * by]);
  }

  pan(event) {
    if (event.buttons !== 1) return;
    const scale = this.element.getScreenCTM().a;
    const [left, top, side] = this.box;
    this.look([left - event.movementX / scale, top - event.movementY / scale, side, side]);
  }

  show(picture) {
    const marks = {
      attacked: new Set(picture.attacked),
      blamed: new Set(picture.blamed),
      open: new Set(picture.opened),
      chosen: new Set([picture.part]),
    };
    for (const { name, units = [], group } of [...this.branches, ...this.buses]) {
      for (const [mark, names] of Object.entries(marks)) {
        group.classList.toggle(mark, names.has(name) || units.some((unit) => names.has(unit)));
      }
    }
    this.branches.forEach((branch, i) => {
      showFlow(branch, picture.flows[i], picture.loading[i], marks.open.has(branch.name));
    });
  }

  describe(name) {
    return [...this.branches, ...this.buses].find((part) => part.name === name)?.title.textContent;
  }
}

function drawBus({ name, label, units }, [x, y]) {
  const side = 2 * RADIUS;
  const title = svg("title", {}, [name, label, ...units].filter(Boolean).join(" · "));
  const group = svg(
    "g",
    { class: "bus", transform: `translate(${x} ${y})` },
    title,
    svg("circle", { class: "ring", r: RADIUS + 7 }),
    units.length
      ? svg("rect", { class: "body", x: -RADIUS, y: -RADIUS, width: side, height: side })
      : svg("circle", { class: "body", r: RADIUS }),
    svg("text", {}, name.replace(/^bus/, "")),
  );
  return { name, units, group, title };
}

function drawBranch({ name, ends }, at, circuit, labelled) {
  const [[x1, y1], [x2, y2]] = ends.map((bus) => at.get(bus));
  const [half, angle] = [Math.hypot(x2 - x1, y2 - y1) / 2, Math.atan2(y2 - y1, x2 - x1)];
  const degrees = (angle * 180) / Math.PI;
  // Parallel circuits lie to either side of the first, whichever way each is written.
  const side = (circuit % 2 ? 1 : -1) * (ends[0] < ends[1] ? 1 : -1);
  const aside = side * Math.ceil(circuit / 2) * PARALLEL_GAP;
  const line = { x1: -half, x2: half };
  const parts = {
    title: svg("title", {}, name),
    wire: svg("line", { class: "wire", "stroke-width": 1.5, ...line }),
    arrow: svg("path", { class: "arrow", d: "M-4 -5 L6 0 L-4 5 Z", visibility: "hidden" }),
    text: svg("text", { transform: `translate(0 ${(aside < 0 ? -1 : 1) * (11 + 5 * Math.abs(Math.sin(angle)))}) rotate(${-degrees})` }),
  };
  const transform = `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2}) rotate(${degrees}) translate(0 ${aside})`;
  const reach = svg("line", { class: "reach", ...line });
  const group = svg("g", { class: "branch", transform }, reach, ...Object.values(parts));
  return { name, ends, labelled, group, ...parts };
}

function showFlow({ name, ends, labelled, group, title, wire, arrow, text }, flow, loading, open) {
  const flowing = !open && flow != null;
  group.classList.toggle("heavy", loading >= HEAVY && loading <= 1);
  group.classList.toggle("over", loading > 1);
  wire.setAttribute("stroke-width", 1.5 + 3 * Math.min(loading ?? 0, 1.3));
  arrow.setAttribute("visibility", flowing && flow ? "visible" : "hidden");
  arrow.setAttribute("transform", flow < 0 ? "rotate(180)" : "");
  text.textContent = flowing && labelled ? Math.abs(flow).toFixed(0) : "";
  const facts = [name];
  if (open) facts.push("open");
  if (flowing) facts.push(`${Math.abs(flow).toFixed(1)} MW towards ${ends[flow < 0 ? 0 : 1]}`);
  if (flowing && loading != null) facts.push(`${(100 * loading).toFixed(0)}% of its rating`);
  title.textContent = facts.join(" · ");
}
