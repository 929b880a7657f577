// The form with which an attack or an event is started. Its fields are the server's.

import { byId, html, option } from "./dom.js";

export class Form {
  constructor(order) {
    this.forms = [];
    byId("group").addEventListener("change", () => this.listKinds());
    byId("action").addEventListener("change", () => this.fill());
    byId("form").addEventListener("submit", (event) => {
      event.preventDefault();
      const values = Object.fromEntries(new FormData(event.target));
      order({ do: "start", part: this.part, action: byId("action").value, values });
    });
  }

  offer(part, forms) {
    Object.assign(this, { part, forms });
    relist(byId("group"), [...new Set(forms.map((form) => form.group))].map((g) => option(g)));
    this.listKinds();
    byId("action").dataset.part = part;
  }

  listKinds() {
    const members = this.forms.filter((form) => form.group === byId("group").value);
    relist(byId("action"), members.map(({ key, title }) => option(key, title)));
    this.fill();
  }

  fill() {
    const form = this.forms.find(({ key }) => key === byId("action").value);
    byId("about").textContent = form?.about ?? "Nothing can be started at this part.";
    byId("fields").replaceChildren(...(form?.fields ?? []).map(field));
    byId("start").disabled = byId("action").disabled = !form;
    this.complain([]);
  }

  complain(problems) {
    const others = problems.filter(({ field }) => !field);
    byId("problems").replaceChildren(...others.map(({ text }) => html("li", {}, text)));
    for (const input of byId("fields").querySelectorAll("[name]")) {
      const own = problems.filter(({ field }) => field === input.name).map(({ text }) => text);
      input.setAttribute("aria-invalid", own.length > 0);
      input.nextElementSibling.textContent = own.join(" ");
    }
  }
}

// What was chosen stays so, if it is still on the menu.
function relist(menu, options) {
  const chosen = menu.value;
  menu.replaceChildren(...options);
  if (options.some(({ value }) => value === chosen)) menu.value = chosen;
}

function field({ name, about, required, unit, choices, value, default: fallback }) {
  const blank = option("", fallback && `${fallback} (default)`);
  const input = choices.length
    ? html("select", { name }, blank, ...choices.map((choice) => option(choice)))
    : html("input", { name, placeholder: fallback, spellcheck: false });
  input.value = value;
  const remarks = [unit, required && "required"].filter(Boolean).join(", ");
  const problem = html("span", { class: "problem", role: "alert" });
  return html("label", {}, name, remarks && ` (${remarks})`, input, problem, html("small", {}, about));
}
