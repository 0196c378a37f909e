// Calls the hub. The session is a cookie, which no script sees.

const READ_SECONDS = 30;

// Fires "refused" at a 401, "changed" after each change that the page made, and "outdated" to have it built anew.
export const events = new EventTarget();
export const rebuild = () => events.dispatchEvent(new Event("outdated"));

// For templates: each value stays one segment of the path.
export function path(strings, ...values) {
  const segment = (value) => {
    if (/^\.{0,2}$|\//.test(value)) throw new Error(`"${value}" cannot be a name`);
    return encodeURIComponent(value);
  };
  return String.raw({ raw: strings }, ...values.map(segment));
}

export async function request(url, options) {
  try {
    return await fetch(`api/${url}`, { cache: "no-store", ...options });
  } catch {
    throw new Error("The hub does not answer");
  }
}

// An Error with the `status`, and the `code` and `line` if the hub gave them.
export async function refusal(response) {
  const { error } = await response.json().catch(() => ({}));
  const { message = `the hub answered ${response.status}`, code, line } = error ?? {};
  if (response.status === 401) events.dispatchEvent(new Event("refused"));
  // Some messages begin with the name of a field, which keeps its spelling.
  const sentence = message.replace(/^[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
  return Object.assign(new Error(sentence), { status: response.status, code, line });
}

async function answer(response) {
  if (!response.ok) throw await refusal(response);
  return response.status === 204 ? null : response.json();
}

export const read = async (url) => answer(await request(url, { signal: AbortSignal.timeout(READ_SECONDS * 1000) }));

export function unlessMissing(error) {
  if (error.status !== 404) throw error;
  return null;
}

export async function change(method, url, body) {
  const headers = body ? { "content-type": "application/json" } : {};
  const result = await answer(await request(url, { method, headers, body: body && JSON.stringify(body) }));
  events.dispatchEvent(new Event("changed"));
  return result;
}
