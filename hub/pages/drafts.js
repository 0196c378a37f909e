// Code that is typed and not saved. It outlasts a change of page and the end of a session, but not the tab.

// By "app/function": the `text`, and the saved function that is its `base`.
export const drafts = new Map();

const ofOthers = new Map();
export let author = null;

// Signing in, also in another tab, can change who is calling. Each one's drafts wait for them.
export function writeAs(name) {
  if (name === author) return;
  if (drafts.size) ofOthers.set(author, [...drafts]);
  drafts.clear();
  for (const [key, draft] of ofOthers.get(name) ?? []) drafts.set(key, draft);
  ofOthers.delete(name);
  author = name;
}

export const draftsOf = ({ slug }) => [...drafts].filter(([key]) => key.startsWith(`${slug}/`));

addEventListener("beforeunload", (event) => {
  if (drafts.size || ofOthers.size) event.preventDefault();
});
