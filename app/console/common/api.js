// Calls to the service. The cookie lets the page read; the token kept here lets it write.

const TOKEN = "driftcharge-token";
let ownToken = null;

export let site = new URLSearchParams(location.search).get("site") ?? "default";

export const chooseSite = (id) => (site = id);

/** By loading the page anew, so that nothing of one site is ever shown, or acted on, as another's. */
export const openSite = (id) => location.assign(`?${new URLSearchParams({ site: id })}`);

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

/** Values that are empty are left out, and a list repeats its name. */
export function address(path, query = {}) {
  const pairs = Object.entries({ site, ...query }).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return `${path}?${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

async function readable(answer, read) {
  try {
    return await read();
  } catch {
    throw new Refusal(0, answer ? `The answer could not be read (${answer.status}).` : "The service did not answer.");
  }
}

async function send(method, path, { query, body, key, headers, signal }) {
  const isForm = body instanceof FormData;
  const isFile = isForm || body instanceof Blob;
  const proof = key ? { Authorization: `Bearer ${key}` } : { "X-Console-Token": token() ?? "" };
  const kind = body && !isForm && { "Content-Type": isFile ? "application/octet-stream" : "application/json" };
  const options = { method, headers: { ...proof, ...kind, ...headers }, body: isFile ? body : JSON.stringify(body), cache: "no-store", signal };
  const answer = await readable(null, () => fetch(address(path, query), options));
  if (answer.ok) return answer;
  const problem = await readable(answer, () => answer.json());
  if (answer.status === 412) throw new Refusal(412, "Someone else has just changed the settings. Try again.");
  throw new Refusal(answer.status, problem.detail, problem.errors?.[0]);
}

export async function call(method, path, { timeoutS = method === "GET" ? 10 : 120, onAnswer, ...request } = {}) {
  const answer = await send(method, path, { ...request, signal: AbortSignal.timeout(1000 * timeoutS) });
  onAnswer?.(answer);
  return answer.status === 204 ? null : readable(answer, () => answer.json());
}

export const get = (path, query) => call("GET", path, { query });

/** Of a POST that answers with lines of JSON, each as it comes. */
export async function* lines(path, request) {
  const answer = await send("POST", path, request);
  const reader = answer.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (true) {
    const { done, value } = await readable(null, () => reader.read());
    if (done) return;
    const parts = (rest + value).split("\n");
    rest = parts.pop();
    yield* parts.map((line) => JSON.parse(line));
  }
}

/** An id as a part of a path. A browser would resolve these two, however they are escaped. */
export function segment(id) {
  if (id === "." || id === "..") throw new Refusal(422, `A browser cannot address the id “${id}”.`);
  return encodeURIComponent(id);
}

export const changeCar = (id, body) => call("PATCH", `sessions/${segment(id)}`, { body });

/** Each policy's figures since `start`, the live one first; null if they could not be loaded. */
export const comparison = (start) =>
  call("GET", "comparison", { query: { start }, timeoutS: 60 }).then((found) => found.policies, () => null);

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
