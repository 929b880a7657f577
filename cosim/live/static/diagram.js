// The one-line diagram. It is built once, and each picture only changes its classes and sizes.

import { svg } from "./dom.js";

const HEAVY = 0.8; // of a branch's rating
const RADIUS = 12;
const PARALLEL_GAP = 12;
const LABELLED_BUSES = 60; // with more, the flows are in the tooltips alone

export class Diagram {
  constructor(element, outline, choose) {
    this.element = element;
    const at = this.place([...outline.buses, ...outline.routers]);
    const circuits = new Map();
    const labelled = outline.buses.length <= LABELLED_BUSES;
    this.branches = outline.branches.map((branch) => {
      const pair = branch.ends.toSorted().join(" ");
      circuits.set(pair, (circuits.get(pair) ?? -1) + 1);
      return drawBranch(branch, at, circuits.get(pair), labelled);
    });
    this.buses = outline.buses.map((bus) => drawBus(bus, at.get(bus.name)));
    this.links = outline.links.map((link) => drawLink(link, at));
    const routers = outline.routers.map(({ name }) => drawRouter(name, at.get(name)));
    this.parts = [...this.links, ...this.branches, ...this.buses, ...routers];
    for (const { name, group } of this.parts) {
      group.dataset.part = name;
      group.addEventListener("click", () => choose(name));
      element.append(group);
    }
    if (labelled) placeLabels(this.branches, [...at.values()]);
    for (const { text, label } of [...this.branches, ...this.links]) element.append(text ?? label);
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
    this.whole = [-3 * RADIUS, -3 * RADIUS, side + 6 * RADIUS, side + 6 * RADIUS];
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
    const inverters = Object.entries(picture.inverters);
    const marks = {
      attacked: new Set(picture.attacked),
      blamed: new Set(picture.blamed),
      open: new Set(picture.opened),
      dead: new Set(picture.dead),
      shed: new Set(picture.shed),
      inverter: new Set(inverters.map(([name]) => name)),
      off: new Set(inverters.filter(([, { off }]) => off).map(([name]) => name)),
      chosen: new Set([picture.part]),
    };
    for (const { name, units = [], group } of this.parts) {
      for (const [mark, names] of Object.entries(marks)) {
        group.classList.toggle(mark, names.has(name) || units.some((unit) => names.has(unit)));
      }
    }
    this.branches.forEach((branch, i) => {
      showFlow(branch, picture.flows[i], picture.loading[i], marks.open.has(branch.name));
      showTap(branch, picture.taps[branch.name]);
    });
    for (const bus of this.buses) showBus(bus, picture.inverters, marks.dead.has(bus.name));
    picture.links.forEach((state, i) => this.links[i] && showLink(this.links[i], state));
  }

  describe(name) {
    return this.parts.find((part) => part.name === name)?.title.textContent;
  }
}

function drawBus({ name, label, units }, [x, y]) {
  const side = 2 * RADIUS;
  const title = svg("title");
  const group = svg(
    "g",
    { class: "bus", transform: `translate(${x} ${y})` },
    title,
    svg("circle", { class: "ring", r: RADIUS + 7 }),
    units.length
      ? svg("rect", { class: "body", x: -RADIUS, y: -RADIUS, width: side, height: side })
      : svg("circle", { class: "body", r: RADIUS }),
    svg("path", { class: "cut-load", d: `M-7 ${RADIUS + 1} h14 l-7 11 Z` }),
    svg("text", {}, name.replace(/^bus/, "")),
  );
  return { name, label, units, group, title };
}

function showBus({ name, label, units, title }, inverters, dead) {
  const told = units.map((unit) => {
    const state = inverters[unit];
    return state ? `${unit} ${state.off ? "is off" : `gives ${state.mw} MW`}` : unit;
  });
  title.textContent = [name, label, dead && "dead", ...told].filter(Boolean).join(" · ");
}

function drawRouter(name, [x, y]) {
  const [title, width] = [svg("title", {}, name), 7 * name.length + 8];
  const body = svg("rect", { class: "body", x: -width / 2, y: -9, width, height: 18, rx: 9 });
  const place = { class: "bus router", transform: `translate(${x} ${y})` };
  return { name, title, group: svg("g", place, title, body, svg("text", {}, name)) };
}

// A link is a bow, which does not hide the power line between the same two buses.
function drawLink({ name, ends, time }, at) {
  const [[x1, y1], [x2, y2]] = ends.map((node) => at.get(node));
  const aside = (by) => [(x1 + x2) / 2 + by * (y2 - y1), (y1 + y2) / 2 - by * (x2 - x1)];
  const d = `M${x1} ${y1} Q${aside(0.4).join(" ")} ${x2} ${y2}`;
  const [title, [x, y]] = [svg("title", {}, name), aside(0.2)];
  const paths = ["reach", "wire"].map((role) => svg("path", { class: role, d }));
  const group = svg("g", { class: time ? "link time" : "link" }, title, ...paths);
  return { name, title, group, label: svg("g", { class: "link" }, svg("text", { x, y: y - 12 })) };
}

function showLink({ name, title, group, label }, { use, queue, room, loss, cut, flooded }) {
  const marks = { queued: queue >= room / 2, cut, flooded };
  for (const [mark, on] of Object.entries(marks)) group.classList.toggle(mark, on);
  label.firstChild.textContent = marks.queued ? `${queue} queued` : "";
  const share = (value) => `${(100 * value).toFixed(0)}%`;
  const facts = cut ? ["cut"] : [`${share(use)} used`, `${queue} of ${room} queued`, `${share(loss)} lost`];
  title.textContent = [name, ...facts].join(" · ");
}

function showTap({ labelled, text, title }, position) {
  if (position === undefined) return;
  const told = `tap ${position > 0 ? "+" : ""}${position}`;
  title.textContent += ` · ${told}`;
  if (position && labelled) text.textContent += `, ${told}`;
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
  };
  const transform = `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2}) rotate(${degrees}) translate(0 ${aside})`;
  const reach = svg("line", { class: "reach", ...line });
  const group = svg("g", { class: "branch", transform }, reach, ...Object.values(parts));
  // The places for its label, the best first.
  const spots = [0, -0.4, 0.4, -0.6, 0.6].flatMap((share) =>
    (aside ? [Math.sign(aside)] : [1, -1]).map((way) => {
      const [along, across] = [share * half, aside + way * (10 + 5 * Math.abs(Math.sin(angle)))];
      const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
      return [(x1 + x2) / 2 + along * cos - across * sin, (y1 + y2) / 2 + along * sin + across * cos];
    }),
  );
  return { name, ends, labelled, group, spots, text: svg("text", { class: "flow" }), ...parts };
}

// Each label takes the first of its places that is clear of the buses and of the labels so far.
function placeLabels(branches, nodes) {
  const taken = nodes.map(([x, y]) => [x, y, RADIUS + 10, RADIUS + 5]);
  const room = ([x, y]) => Math.min(...taken.map(([u, v, w, h]) => Math.max(Math.abs(x - u) / w, Math.abs(y - v) / h)), 1);
  for (const { spots, text } of branches) {
    const [x, y] = spots.reduce((best, spot) => (room(spot) > room(best) ? spot : best));
    text.setAttribute("transform", `translate(${x} ${y})`);
    taken.push([x, y, 20, 10]);
  }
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
