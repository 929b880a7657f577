// The form with which an attack or an event is started. Its fields are the server's.

import { byId, html, option } from "./dom.js";

export class Form {
  constructor(order) {
    this.forms = [];
    byId("action").addEventListener("change", () => this.fill());
    byId("form").addEventListener("submit", (event) => {
      event.preventDefault();
      const values = Object.fromEntries(new FormData(event.target));
      order({ do: "start", part: this.part, action: byId("action").value, values });
    });
  }

  // Offer a part's actions. The one that was chosen stays so, if this part has it too.
  offer(part, forms) {
    Object.assign(this, { part, forms });
    const menu = byId("action");
    const chosen = menu.value;
    const groups = [...new Set(forms.map((form) => form.group))].map((group) => {
      const members = forms.filter((form) => form.group === group);
      return html("optgroup", { label: group }, ...members.map((form) => option(form.key)));
    });
    menu.replaceChildren(...groups);
    if (forms.some((form) => form.key === chosen)) menu.value = chosen;
    menu.dataset.part = part;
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
    byId("problems").replaceChildren(...problems.map(({ text }) => html("li", {}, text)));
    for (const input of byId("fields").querySelectorAll("[name]")) {
      input.setAttribute("aria-invalid", problems.some(({ path }) => path.includes(input.name)));
    }
  }
}

function field({ name, about, required, unit, choices, value, default: fallback }) {
  const blank = option("", fallback && `${fallback} (default)`);
  const input = choices.length
    ? html("select", { name }, blank, ...choices.map((choice) => option(choice)))
    : html("input", { name, placeholder: fallback, spellcheck: false });
  input.value = value;
  const remarks = [unit, required && "required"].filter(Boolean).join(", ");
  return html("label", {}, name, remarks && ` (${remarks})`, input, html("small", {}, about));
}
