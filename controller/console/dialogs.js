// The dialogs of index.html.

import { byId, h } from "./dom.js";
import { submitting } from "./form-dialog.js";
import { duration } from "./widgets.js";

const HOUR = 3600;
const LEASES = [HOUR / 4, HOUR, 4 * HOUR, 12 * HOUR, 24 * HOUR, 48 * HOUR];

export function formDialog(id, submit) {
  byId(id)
    .querySelector("select[name=ttl_seconds]")
    ?.append(...LEASES.map((value) => h("option", { value, selected: value === 4 * HOUR }, duration(value))));
  return submitting(byId(id), submit);
}
