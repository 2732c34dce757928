// Requests to the node that served the page. A browser would normalise `a/../b` in a path into
// another key, so keys stay out of paths where they can, and are otherwise escaped whole.

import { equal, fromBase64, fromText, toBase64, toQuery } from "./bytes.js";

// Where the node's routes begin. A proxy may have put them under a path.
const ROOT = new URL("..", import.meta.url).href.slice(0, -1);
const TOKEN = "ratchet-token";
// Past any sensible --request-timeout, so that the node's own answer comes first.
const PATIENCE_MS = 30_000;

// Sends "unauthorized" when the node wants another token.
export const session = new EventTarget();

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export const request = (path, body) =>
  send(path, body ? { method: "POST", body: JSON.stringify(body) } : {});

export const readMetrics = () => send("/metrics", { isText: true });

async function send(path, { method = "GET", body, headers = {}, isText = false }) {
  const token = sessionStorage.getItem(TOKEN);
  let response, reply;
  try {
    response = await fetch(ROOT + path, {
      method,
      body,
      headers: token === null ? headers : { ...headers, Authorization: `Bearer ${token}` },
      // Or the browser would queue a request behind a stalled one for the same URL.
      cache: "no-store",
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    reply = await (isText && response.ok ? response.text() : response.json());
  } catch {
    const doubt = method !== "GET" ? " The change may or may not have been made." : "";
    throw new Error(`The node did not answer.${doubt}`);
  }
  if (response.ok) return reply;
  if (response.status === 401 && token === sessionStorage.getItem(TOKEN)) {
    session.dispatchEvent(new Event("unauthorized"));
  }
  if (reply.code === "read_only_token") {
    throw new Error("Your token is read-only, so nothing was changed. Change token to edit keys.");
  }
  throw new Error(sentence(reply.detail ?? `the reply had status ${response.status}`));
}

const bytesOf = (item, name) =>
  item[name] === undefined ? fromBase64(item[`${name}_base64`]) : fromText(item[name]);

// A collection has a `type`, and its value is empty.
function toItem(item) {
  const { type = null, index } = item;
  const ttlMs = item.ttl ? parseInt(item.ttl, 10) : null;
  const value = type ? new Uint8Array() : bytesOf(item, "value");
  return { key: bytesOf(item, "key"), type, value, index, ttlMs };
}

// The database that all keys are in, until another is chosen.
let database = "0";
export const useDatabase = (number) => (database = number);

export async function scan(prefix, limit, cursor = "") {
  const query = `prefix=${toQuery(prefix)}&limit=${limit}&cursor=${cursor}&db=${database}&types=all`;
  const page = await request(`/v1/kv?${query}&consistency=linearizable`);
  return { ...page, items: page.items.map(toItem) };
}

export function readElements(key, limit, cursor) {
  const query = `limit=${limit}&cursor=${cursor}&db=${database}&consistency=linearizable`;
  return request(`/v1/elements/${toQuery(key)}?${query}`);
}

// By a scan, since a read-only token may not send a transaction. Null if there is no such key.
export async function read(key) {
  const [first] = (await scan(key, 1)).items;
  return first && equal(first.key, key) ? first : null;
}

// Returns whether the key was still at `index`, or with null still absent, and so was changed.
async function change(key, index, operation) {
  const key_base64 = toBase64(key);
  const reply = await request(`/v1/txn?durability=disk&db=${database}`, {
    if: [index === null ? { key_base64, exists: false } : { key_base64, index }],
    then: [{ key_base64, ...operation }],
  });
  return reply.succeeded;
}

export const put = (key, index, value, ttl) =>
  change(key, index, { op: "put", value_base64: toBase64(value), ttl });

export const remove = (key, index) => change(key, index, { op: "delete" });

export async function readSiblings(key) {
  const { values, context } = await request(`/v1/causal/${toQuery(key)}`);
  return { values: values.map((sibling) => bytesOf(sibling, "value")), context };
}

// A delete, without a value.
export const replaceSiblings = (key, context, value) =>
  send(`/v1/causal/${toQuery(key)}`, {
    method: value ? "PUT" : "DELETE",
    body: value,
    headers: { "Ratchet-Context": context },
  });
