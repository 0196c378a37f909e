// Builds and updates the page. A string only ever becomes a text node or an attribute's value.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") element.onclick = value;
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

// Changes only the nodes that differ, so that focus, selection and scrolling outlast a refresh.
export function render(parent, ...children) {
  patchChildren(parent, h("div", {}, children));
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patchChildren(parent, model) {
  const existing = new Map();
  for (const node of parent.childNodes) {
    if (!existing.has(identity(node))) existing.set(identity(node), []);
    existing.get(identity(node)).push(node);
  }
  const nodes = [...model.childNodes].map((wanted) => {
    const kept = existing.get(identity(wanted))?.shift();
    return kept ? patch(kept, wanted) : wanted;
  });
  for (const stale of [...existing.values()].flat()) stale.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patch(node, wanted) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (name !== "open" && !wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  node.onclick = wanted.onclick;
  patchChildren(node, wanted);
  return node;
}

// A `disabled` button would drop the keyboard's focus, so buttons are only marked.
export const setEnabled = (button, enabled) => button.setAttribute("aria-disabled", !enabled);
export const isEnabled = (button) => button.getAttribute("aria-disabled") !== "true";

export function onClick(parent, selector, handle) {
  parent.addEventListener("click", (event) => {
    const target = event.target.closest(selector);
    if (target && isEnabled(target)) handle(target);
  });
}

export function onSubmit(form, handle) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}
