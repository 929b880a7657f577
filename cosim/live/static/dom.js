// Every element is made here, and text only ever becomes a text node, so it is never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export const option = (value, text = value) => html("option", { value }, text);

const shown = new WeakMap();

// Rebuild a list only if its data has changed, so that a click or an open menu is not lost.
export function refill(parent, data, make) {
  const key = JSON.stringify(data);
  if (shown.get(parent) === key) return;
  shown.set(parent, key);
  parent.replaceChildren(...data.map((entry) => make(entry)));
}
