// Asks for the run's state, one request at a time, and hands it to the parts of the page.

import { Chart } from "./chart.js";
import { Diagram } from "./diagram.js";
import { byId, html, option, refill } from "./dom.js";
import { Form } from "./form.js";

const POLL = 150; // ms from one answer to the next request
const RETRY = 2000; // ms
const PATIENCE = 3000; // ms, after which a silent run is reported
const MOST_NAMED = 6;
const LOST = "The run does not answer. If it has ended, the terminal says where its results are.";
const STALLED = "The run has not answered for some seconds. Its process may be suspended or busy.";
const tab = String(Math.random());
// A browser lets a hidden tab sleep, so the tab that gets the ending passes it on.
const siblings = new BroadcastChannel(location.pathname);

async function fetched(path, query = []) {
  const response = await fetch(`${path}?${new URLSearchParams([...query, ["tab", tab]])}`);
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

const get = async (path, query) => (await fetched(path, query)).json();

const outline = await get("outline");
const form = new Form(order);
const diagram = outline.buses.length ? new Diagram(byId("diagram"), outline, choose) : null;
const charts = { signals: [], scores: [] };
// `edition` counts the user's choices, so that an answer to an earlier one is not shown.
const page = { part: "", signals: [], edition: 0, seen: "", paused: false, waiting: 0 };

async function order(body) {
  page.waiting += 1;
  if (body.do === "start") page.focus = document.activeElement;
  byId("editing").disabled = byId("stopping").disabled = true;
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch("orders", { method: "POST", headers, body: JSON.stringify(body) });
    const { problems } = await response.json();
    if (problems.length || body.do === "start") form.complain(problems);
  } catch {
    form.complain([{ text: "The run did not take this." }]);
  } finally {
    page.waiting -= 1;
  }
}

function look(change) {
  Object.assign(page, change, { edition: page.edition + 1, seen: "" });
}

async function choose(part) {
  if (page.ended || part === page.part) return;
  // The same quantities are shown at the next part, if it has them.
  look({ part, signals: page.signals.map((label) => label.replace(page.part, part)) });
  byId("part").value = part;
  const forms = await get("forms", [["part", part]]).catch(() => []);
  if (part === page.part) form.offer(part, forms);
}

function notify(text, tone = "") {
  if (byId("words").textContent !== text) byId("words").textContent = text;
  Object.assign(byId("notice"), { hidden: !text, className: tone });
}

const number = (value) => String(Number(value.toFixed(2)));
const stamp = (time) => html("time", {}, `${number(time)} s`);

function listed(names) {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "";
  return (names.slice(0, MOST_NAMED).join(", ") || "nothing") + more;
}

function showState(state) {
  const { time, paused, achieved, ending, finishing } = state;
  Object.assign(page, { paused, ended: Boolean(ending) });
  const pace = achieved && !paused && !finishing ? ` at ${achieved.toFixed(1)} × real time` : "";
  byId("clock").textContent = `${number(time)} of ${outline.duration} s${pace}`;
  byId("progress").value = state.catching_up ?? time;
  byId("play").textContent = paused ? "Play" : "Pause";
  byId("step").disabled = !paused;
  if (!page.waiting && document.activeElement !== byId("speed")) {
    byId("speed").value = state.speed ?? "";
  }
  byId("controls").disabled = finishing;
  byId("editing").disabled = byId("stopping").disabled = finishing || page.waiting > 0;
  // A control that is disabled loses the keyboard's focus.
  if (page.focus && !page.waiting) {
    if (document.activeElement === document.body) page.focus.focus();
    page.focus = null;
  }
  if (ending) notify(`${ending.text} The results are in ${ending.folder}`, ending.tone);
  else if (finishing) notify("The run has ended. Its results are being written.");
  else notify("");
  if (state.catching_up !== null) {
    byId("clock").textContent = `Taking the change in: ${number(state.catching_up)} of ${number(time)} s`;
  }
}

function showCharts(kind, list, span, heading) {
  while (charts[kind].length < list.length) {
    const chart = new Chart(heading(charts[kind].length));
    charts[kind].push(chart);
    byId(kind).append(chart.element);
  }
  charts[kind].forEach((chart, i) => {
    chart.element.hidden = !list[i];
    if (list[i]) chart.show(list[i], span);
  });
}

function signalMenu(position) {
  const menu = html("select", { "aria-label": `Signal ${position + 1}` });
  menu.addEventListener("change", () => {
    look({ signals: charts.signals.map((chart) => chart.heading.value) });
  });
  return menu;
}

function showPicture(picture, items) {
  diagram?.show(picture);
  for (const mark of ["attacked", "blamed"]) byId(mark).textContent = listed(picture[mark]);
  byId("facts").textContent = diagram?.describe(picture.part) ?? "";
  byId("lost").hidden = !(picture.lost >= 0.5);
  byId("lost").textContent = `${picture.lost?.toFixed(0)} MW of load lost`;
  document.querySelector(".of-inverters").hidden = !Object.keys(picture.inverters).length;
  showCharts("signals", picture.signals, picture.window, signalMenu);
  picture.signals.forEach(({ title }, i) => {
    const menu = charts.signals[i].heading;
    refill(menu, picture.choices, option);
    if (menu.value !== title) menu.value = title;
  });
  showCharts("scores", picture.scores, picture.window, (i) => html("b", {}, picture.scores[i].title));
  byId("scores-title").hidden = !picture.scores.length;
  refill(byId("events"), picture.events.toReversed(), ({ time, kind, text }) =>
    html("li", { class: kind }, stamp(time), html("span", {}, text)),
  );
  refill(byId("items"), items.toSorted((a, b) => b.start - a.start), (item) => {
    const stop = html("button", { "data-item": item.key }, "Stop");
    return html("li", {}, stamp(item.start), html("span", {}, item.text), item.stops ? stop : "");
  });
}

function falter(text) {
  if (page.ended) return;
  notify(text, "bad");
  byId("clock").textContent = byId("clock").textContent.replace(/ at .*/, "");
}

// The server is about to close, so the report is kept in the page.
function end({ state, report }) {
  showState(state);
  for (const menu of document.querySelectorAll("figcaption select")) menu.disabled = true;
  if (report) {
    const href = URL.createObjectURL(new Blob([report], { type: "text/html" }));
    Object.assign(byId("report"), { href, hidden: false });
  }
}

async function poll() {
  const { part, seen, signals, edition } = page;
  const watch = setTimeout(falter, PATIENCE, STALLED);
  let state;
  try {
    state = await get("state", [["part", part], ["seen", seen], ...signals.map((s) => ["signal", s])]);
  } catch {
    falter(LOST);
    if (!page.ended) setTimeout(poll, RETRY);
    return;
  } finally {
    clearTimeout(watch);
  }
  if (!state.ending) setTimeout(poll, POLL);
  if (!page.ended) showState(state);
  if (state.picture && edition === page.edition) {
    page.seen = state.serial;
    showPicture(state.picture, state.items);
  }
  if (state.ending) {
    const report = await fetched("report").then((response) => response.blob(), () => null);
    end({ state, report });
    siblings.postMessage({ state, report });
    fetched("goodbye").catch(() => {});
  }
}

siblings.addEventListener("message", ({ data }) => end(data));
for (const entry of document.querySelectorAll(".of-network")) entry.hidden = !outline.links.length;
document.title = `${outline.name} · grid-cosim`;
byId("name").textContent = outline.name;
byId("description").textContent = outline.description;
byId("progress").max = outline.duration;
byId("grid").hidden = !diagram;
document.querySelector("main").classList.toggle("no-network", !diagram);
refill(byId("part"), outline.parts, option);
byId("part").addEventListener("change", (event) => choose(event.target.value));
byId("play").addEventListener("click", () => order({ do: page.paused ? "play" : "pause" }));
byId("step").addEventListener("click", () => order({ do: "step" }));
byId("finish").addEventListener("click", () => order({ do: "finish" }));
byId("speed").addEventListener("change", (event) => {
  order({ do: "speed", speed: Number(event.target.value) || null });
});
byId("items").addEventListener("click", ({ target }) => {
  if (target.dataset.item) order({ do: "stop", item: target.dataset.item });
});
choose(outline.first);
poll();
