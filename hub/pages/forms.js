// Buttons, fields and dialogs.

import { byId, h, isEnabled, render, setEnabled } from "./dom.js";
import { submitting } from "./form-dialog.js";

const VERBATIM = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

export const notice = () => h("p", { class: "notice bad", role: "alert" });

export async function whileBusy(control, problem, work) {
  if (!isEnabled(control)) return;
  setEnabled(control, false);
  control.classList.add("busy");
  render(problem);
  try {
    await work();
  } catch (error) {
    render(problem, error.message);
  } finally {
    setEnabled(control, true);
    control.classList.remove("busy");
  }
}

export function button(label, action, style) {
  const onclick = ({ currentTarget }) => whileBusy(currentTarget, byId("problem"), action);
  return h("button", { type: "button", class: style, onclick }, label);
}

const labelled = (label, control, half) => h("label", { class: !half && "wide" }, label, control);

export const input = (label, name, { half, ...attributes } = {}) =>
  labelled(label, h("input", { name, required: true, ...VERBATIM, ...attributes }), half);

export const textarea = (label, name, attributes) =>
  labelled(label, h("textarea", { name, rows: 3, ...VERBATIM, ...attributes }));

export const newPassword = (label, attributes) =>
  input(label, "password", { type: "password", autocomplete: "new-password", minlength: 8, ...attributes });

// `choices` is an object of labels by value, or a list of values and [value, label] pairs.
export function select(label, name, choices, { half, value: chosen } = {}) {
  const pairs = Array.isArray(choices) ? choices.map((one) => (Array.isArray(one) ? one : [one, one])) : Object.entries(choices);
  const options = pairs.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  return labelled(label, h("select", { name }, options), half);
}

export const hint = (...text) => h("p", { class: "muted small wide" }, text);

function dialogOf(title, style, ...content) {
  const dialog = h("dialog", { "aria-label": title, class: style }, h("form", { method: "dialog" }, h("h2", {}, title), content));
  // What was typed or shown in it, such as a key, leaves the page with it.
  dialog.addEventListener("close", () => dialog.querySelector(".busy") || dialog.remove());
  byId("dialogs").append(dialog);
  return dialog;
}

export function ask(title, fields, action, submit, style = "") {
  const buttons = [h("button", { type: "button" }, "Cancel"), h("button", { class: `primary ${style}` }, action)];
  const dialog = dialogOf(title, null, h("div", { class: "fields" }, fields), notice(), h("footer", {}, buttons));
  submitting(dialog, async (values) => {
    await submit(values);
    if (!dialog.open) dialog.remove();
  })();
}

export const confirm = (title, text, action, submit) =>
  ask(title, h("p", { class: "wide" }, text), action, submit, "danger");

export function tell(title, content, style) {
  dialogOf(title, style, content, h("footer", {}, h("button", { autofocus: true }, "Close"))).showModal();
}

export function shownOnce(text) {
  const copy = ({ target }) =>
    navigator.clipboard.writeText(text).then(() => render(target, "Copied"), () => render(target, "Not copied"));
  return [
    // There is no clipboard without HTTPS.
    h("div", { class: "once" }, h("code", {}, text), navigator.clipboard && h("button", { type: "button", onclick: copy }, "Copy")),
    h("p", { class: "notice" }, "Copy it now. It is not shown again."),
  ];
}
