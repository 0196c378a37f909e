// The code editor. It is in a shadow root, where CodeMirror needs no <style>, which the policy forbids.

import * as cm from "./vendor/codemirror.js";

const { tags } = cm;
const LANGUAGES = {
  python: [cm.pythonLanguage, cm.indentUnit.of("    ")],
  node: [cm.javascriptLanguage, cm.indentUnit.of("  ")],
};

const colours = cm.HighlightStyle.define([
  { tag: tags.keyword, color: "#5eddcc" },
  { tag: [tags.string, tags.regexp], color: "#f0c379" },
  { tag: [tags.number, tags.bool, tags.null], color: "#d6a8ff" },
  { tag: [tags.function(tags.variableName), tags.function(tags.propertyName), tags.className], color: "#8db2ff" },
  { tag: tags.comment, color: "var(--muted)" },
]);

const theme = cm.EditorView.theme(
  {
    "&": { height: "100%", fontSize: "13px" },
    "&.cm-focused": { outline: "none" },
    ".cm-scroller": { fontFamily: "var(--mono)", fontVariantLigatures: "none", lineHeight: "1.55" },
    ".cm-content": { padding: "10px 0" },
    ".cm-gutters": { paddingInline: "8px 6px", background: "var(--terminal)", color: "var(--muted)" },
    ".refused": { background: "#ff8f8830", boxShadow: "inset 3px 0 #ff8f88" },
  },
  { dark: true },
);

const refuse = cm.StateEffect.define();
const refusedLine = cm.StateField.define({
  create: () => cm.Decoration.none,
  update(marks, { effects, docChanged }) {
    const effect = effects.find((one) => one.is(refuse));
    if (effect) return cm.Decoration.set(cm.Decoration.line({ class: "refused" }).range(effect.value));
    return docChanged ? cm.Decoration.none : marks;
  },
  provide: (field) => cm.EditorView.decorations.from(field),
});

// When Chromium itself types over several lines, it copies their colours into a style attribute, which the policy refuses.
const typingOver = cm.EditorView.domEventHandlers({
  beforeinput({ inputType, data }, view) {
    const { selection, readOnly } = view.state;
    if (inputType !== "insertText" || data === null || selection.main.empty) return false;
    if (!readOnly) view.dispatch(view.state.replaceSelection(data), { userEvent: "input.type", scrollIntoView: true });
    return true;
  },
});

// CodeMirror listens to the window until it is destroyed.
class CodeEditor extends HTMLElement {
  disconnectedCallback() {
    this.view?.destroy();
  }
}

customElements.define("code-editor", CodeEditor);

export function openEditor(host, { text, runtime, readOnly, onChange }) {
  const root = host.attachShadow({ mode: "open" });
  const extensions = [
    LANGUAGES[runtime] ?? [],
    // Python refuses a block that mixes tabs and spaces.
    /^\t/m.test(text) ? cm.Prec.high(cm.indentUnit.of("\t")) : [],
    cm.lineNumbers(),
    cm.highlightSpecialChars(),
    cm.history(),
    cm.indentOnInput(),
    cm.bracketMatching(),
    cm.syntaxHighlighting(colours),
    cm.keymap.of([...cm.defaultKeymap, ...cm.historyKeymap, ...(readOnly ? [] : [cm.indentWithTab])]),
    cm.EditorState.readOnly.of(readOnly),
    cm.EditorView.contentAttributes.of({ "aria-label": "Source" }),
    cm.EditorView.updateListener.of(({ docChanged }) => docChanged && onChange()),
    theme,
    refusedLine,
    typingOver,
  ];
  const view = new cm.EditorView({ doc: text, extensions, root, parent: root });
  host.view = view;
  return {
    text: () => view.state.doc.toString(),
    showLine(number) {
      const { doc } = view.state;
      const { from } = doc.line(Math.min(Math.max(number, 1), doc.lines));
      const effects = [refuse.of(from), cm.EditorView.scrollIntoView(from, { y: "center" })];
      view.dispatch({ selection: { anchor: from }, effects });
      view.focus();
    },
  };
}
