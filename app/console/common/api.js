// Calls to the service. The cookie lets the page read; the token kept here lets it write.

const TOKEN = "driftcharge-token";
const READ_TIMEOUT_S = 10;
const COMPARISON_TIMEOUT_S = 60;
const WRITE_TIMEOUT_S = 120;
let ownToken = null;

export let site = new URLSearchParams(location.search).get("site") ?? "default";

/** Sets the site that later calls are for. */
export function chooseSite(id) {
  site = id;
}

/** Switches to another site. It reloads the page, so that one site's data is never shown as another's. */
export const openSite = (id) => location.assign(`?${new URLSearchParams({ site: id })}`);

/** A failed call. `status` is 0 when the service did not answer, and `fault` names the field in error. */
export class Refusal extends Error {
  constructor(status, message, fault = {}) {
    super(message);
    Object.assign(this, { status, fault });
  }
}

/** Returns the sign-in's token. If the browser forbids storage, the sign-in lasts until a reload. */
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

/**
 * Returns a path with its query for the chosen site. Empty values are left out, and a list repeats its name.
 * @param {string} path
 * @param {Data} query
 */
export function address(path, query = {}) {
  const pairs = Object.entries({ site, ...query }).flatMap(([name, values]) =>
    [values].flat().map((value) => [name, value]),
  );
  return `${path}?${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

/** Runs `read`, and turns its failure into a `Refusal`. */
async function readable(answer, read) {
  try {
    return await read();
  } catch {
    throw new Refusal(0, answer ? `The answer could not be read (${answer.status}).` : "The service did not answer.");
  }
}

/**
 * Sends a request and returns its response. Throws a `Refusal` unless it succeeded.
 * @param {string} method
 * @param {string} path
 * @param {CallOptions} options
 */
async function send(method, path, { query, body, key, headers, signal }) {
  const isForm = body instanceof FormData;
  const isFile = isForm || body instanceof Blob;
  /** @type {Record<string, string>} */
  const proof = key ? { Authorization: `Bearer ${key}` } : { "X-Console-Token": token() ?? "" };
  const kind = body && !isForm && { "Content-Type": isFile ? "application/octet-stream" : "application/json" };
  /** @type {RequestInit} */
  const options = {
    method,
    headers: { ...proof, ...kind, ...headers },
    body: isFile ? body : JSON.stringify(body),
    cache: "no-store",
    signal,
  };
  const answer = await readable(null, () => fetch(address(path, query), options));
  if (answer.ok) return answer;
  const problem = await readable(answer, () => answer.json());
  if (answer.status === 412) throw new Refusal(412, "Someone else has just changed the settings. Try again.");
  throw new Refusal(answer.status, problem.detail, problem.errors?.[0]);
}

/**
 * Calls a route and returns its JSON.
 * @param {"GET" | "POST" | "PUT" | "PATCH" | "DELETE"} method
 * @param {string} path
 * @param {CallOptions} options
 */
export async function call(
  method,
  path,
  { timeoutS = method === "GET" ? READ_TIMEOUT_S : WRITE_TIMEOUT_S, onAnswer, ...request } = {},
) {
  const answer = await send(method, path, { ...request, signal: AbortSignal.timeout(1000 * timeoutS) });
  onAnswer?.(answer);
  return answer.status === 204 ? null : readable(answer, () => answer.json());
}

export const get = (path, query) => call("GET", path, { query });

/** Posts a request, and yields each line of JSON in the answer as it arrives. */
export async function* lines(path, request) {
  const answer = await send("POST", path, request);
  const reader = answer.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (true) {
    const { done, value } = await readable(null, () => reader.read());
    if (done) return;
    const parts = (rest + value).split("\n");
    rest = parts.pop() ?? "";
    yield* parts.map((line) => JSON.parse(line));
  }
}

/** Escapes an id for use in a path. It refuses “.” and “..”, which a browser resolves however they are escaped. */
export function segment(id) {
  if (id === "." || id === "..") throw new Refusal(422, `A browser cannot address the id “${id}”.`);
  return encodeURIComponent(id);
}

export const changeCar = (id, body) => call("PATCH", `sessions/${segment(id)}`, { body });

/** Loads each policy's figures since `start`, the live one first. Gives null if that fails. */
export const comparison = (start) =>
  call("GET", "comparison", { query: { start }, timeoutS: COMPARISON_TIMEOUT_S }).then(
    (found) => found.policies,
    () => null,
  );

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
  keepToken((await call("POST", "console/sign-in", { key, timeoutS: READ_TIMEOUT_S })).token);
}

export async function signOut() {
  await call("DELETE", "console/sign-in", { timeoutS: READ_TIMEOUT_S }).catch((error) => {
    if (error.status !== 401) throw error;
  });
  keepToken(null);
}
