// Calls to the service. The cookie lets the page read; the token kept here lets it write.

const TOKEN = "driftcharge-token";
let ownToken = null;

export let site = new URLSearchParams(location.search).get("site") ?? "default";

export function chooseSite(id) {
  site = id;
  history.replaceState(null, "", `?${new URLSearchParams({ site })}`);
}

/** `status` is 0 when the service did not answer. */
export class Refusal extends Error {
  constructor(status, message, fault = {}) {
    super(message);
    Object.assign(this, { status, fault });
  }
}

// A browser may forbid storage; the sign-in then lasts until a reload.
export function token() {
  try {
    return localStorage.getItem(TOKEN) ?? ownToken;
  } catch {
    return ownToken;
  }
}

function keepToken(value) {
  ownToken = value;
  try {
    if (value) localStorage.setItem(TOKEN, value);
    else localStorage.removeItem(TOKEN);
  } catch {}
}

export function address(path, query = {}) {
  const given = Object.entries({ site, ...query }).filter(([, value]) => value);
  return `${path}?${new URLSearchParams(given)}`;
}

export async function call(method, path, { query, body, key, timeoutS } = {}) {
  const isFile = body instanceof Blob;
  const headers = key ? { Authorization: `Bearer ${key}` } : { "X-Console-Token": token() ?? "" };
  if (body) headers["Content-Type"] = isFile ? "application/octet-stream" : "application/json";
  let answer, content;
  try {
    answer = await fetch(address(path, query), {
      method,
      headers,
      body: isFile ? body : JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.timeout(1000 * (timeoutS ?? (method === "GET" ? 10 : 120))),
    });
    content = answer.status === 204 ? null : await answer.json();
  } catch {
    throw new Refusal(0, answer ? `The answer could not be read (${answer.status}).` : "The service did not answer.");
  }
  if (!answer.ok) throw new Refusal(answer.status, content.detail, content.errors?.[0]);
  return content;
}

export const get = (path, query) => call("GET", path, { query });

export function changeCar(id, body) {
  // A browser would resolve these as parts of a path, however they are escaped.
  if (id === "." || id === "..") throw new Refusal(422, "A browser cannot address this session's id.");
  return call("PATCH", `sessions/${encodeURIComponent(id)}`, { body });
}

export async function openSessions() {
  const all = [];
  let cursor = "0";
  while (cursor) {
    const page = await get("sessions", { limit: 10000, cursor });
    all.push(...page.sessions);
    cursor = page.next;
  }
  return all;
}

export async function signIn(key) {
  if (!/^[!-~]+$/.test(key)) throw new Refusal(401, "That is not a key.");
  keepToken((await call("POST", "console/sign-in", { key, timeoutS: 10 })).token);
}

export async function signOut() {
  await call("DELETE", "console/sign-in", { timeoutS: 10 }).catch((error) => {
    if (error.status !== 401) throw error;
  });
  keepToken(null);
}
