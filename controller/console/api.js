// Calls the controller, and each sandbox's worker, with the token of this tab.

const STORAGE_KEY = "traforetto.token";
const READ_SECONDS = 30;
const SINGLE_USE = "This token is good for one request only. Make one with --reusable.";
const REFUSALS = { token_expired: "The token has expired. Make a new one.", token_replayed: SINGLE_USE };

// Fires "refused" when a service turns the token down, and "changed" after every change that the page made.
export const events = new EventTarget();

class ApiError extends Error {
  constructor(status, code, message) {
    super(message[0].toUpperCase() + message.slice(1));
    this.status = status;
    this.code = code;
  }
}

let token = null;

export function storedToken() {
  try {
    return sessionStorage.getItem(STORAGE_KEY);
  } catch {
    return null;
  }
}

export function useToken(text) {
  token = text;
  try {
    if (text) sessionStorage.setItem(STORAGE_KEY, text);
    else sessionStorage.removeItem(STORAGE_KEY);
  } catch {
    // Where storage is turned off, the token lasts until the next reload.
  }
}

// The claims only decide what to show. The services decide what the token may do.
export function claimsOf(text) {
  let claims = null;
  try {
    const payload = /^[\w-]+\.([\w-]+)\.[\w-]+$/.exec(text)[1].replaceAll("-", "+").replaceAll("_", "/");
    claims = JSON.parse(new TextDecoder().decode(bytesOf(payload)));
  } catch {
    // Said below.
  }
  if (!claims) throw new Error("This is not a token. Paste the whole line that traforetto token prints.");
  if (claims.sandbox_id) throw new Error("This token is for one sandbox only. Make one with traforetto token.");
  if (claims.reusable !== true) throw new Error(SINGLE_USE);
  return claims;
}

export function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

export async function send(method, url, { body, signal } = {}) {
  const sentToken = token;
  // Unlike Authorization, this header follows the redirect to a worker.
  const headers = token ? { "x-traforetto-token": token } : {};
  const content = body instanceof Blob ? body : body && JSON.stringify(body);
  let response;
  try {
    response = await fetch(url, { method, headers, body: content, signal, cache: "no-store" });
  } catch {
    const host = new URL(url, location).host;
    const who = host === location.host ? "the controller, or the worker that it named" : `the worker at ${host}`;
    throw new ApiError(0, "unreachable", `this browser cannot reach ${who}`);
  }
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  const message = REFUSALS[error?.code] ?? error?.message ?? `the service answered ${response.status}`;
  const failure = new ApiError(response.status, error?.code, message);
  if (response.status === 401 && sentToken === token) {
    events.dispatchEvent(new CustomEvent("refused", { detail: failure.message }));
  }
  throw failure;
}

export async function read(url) {
  return (await send("GET", url, { signal: AbortSignal.timeout(READ_SECONDS * 1000) })).json();
}

// A create may have to fetch an image, so the deadlines of a change are the worker's own.
export async function change(method, url, body) {
  try {
    const response = await send(method, url, { body });
    return response.status === 204 ? null : await response.json();
  } finally {
    events.dispatchEvent(new Event("changed"));
  }
}

export function socketArguments(url) {
  const protocols = token ? ["traforetto", `traforetto.token.${token}`] : ["traforetto"];
  return [url.replace(/^http/, "ws"), protocols];
}
