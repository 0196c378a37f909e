// Reads a network policy as it is typed.

// "none", "public", or hosts with commas or spaces between them.
export function parsePolicy(text) {
  const words = text.split(/[\s,]+/).filter(Boolean);
  if (words.length === 1 && ["none", "public"].includes(words[0])) return words[0];
  const odd = words.find((word) => !word.includes("."));
  if (odd) throw new Error(`Network: "${odd}" is not none, public, or a host such as example.org`);
  return words.length ? { allow: words } : null;
}
