// Shows one key, and changes it only if nobody else has since.

import { put, read, remove } from "./api.js";
import { fromEscaped, fromText, toEscaped, toLine, toPlain } from "./bytes.js";
import { byId, setText } from "./dom.js";

// A text field takes seconds to lay out megabytes, so it gets more only on request.
const SHOWN_BYTES = 64 << 10;
const UNITS = [["d", 86_400], ["h", 3600], ["m", 60], ["s", 1]];
const CONFLICT =
  "The key has changed or gone since it was read, so nothing was done. Reload replaces your text with what it holds now.";

const [dialog, field, escaped] = ["editor", "value", "escaped"].map(byId);

// The key as it was read, or null for a new one.
let original = null;
let changed = () => {};

export function onChange(listener) {
  changed = listener;
}

export function describeTtl(ms) {
  if (ms === null) return "";
  const seconds = Math.ceil(ms / 1000);
  const [unit, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? UNITS.at(-1);
  return `${Math.round(seconds / size)}${unit}`;
}

export async function editKey(key) {
  const item = await read(key);
  if (!item) throw new Error("That key no longer exists.");
  if (item.type) throw new Error(`That key now holds a ${item.type}.`);
  open(item, toLine(key));
}

export const editNewKey = (prefix) => open(null, prefix);

function open(item, keyText) {
  original = item;
  const value = item?.value ?? new Uint8Array();
  const ttlMs = item?.ttlMs ?? null;
  setText(byId("editor-title"), item ? "Edit key" : "New key");
  setText(byId("editor-facts"), item ? `${value.length.toLocaleString("en")} bytes, index ${item.index}` : "");
  setText(byId("editor-problem"), "");
  setText(byId("delete"), "Delete");
  setText(byId("keep"), `as before, in about ${describeTtl(ttlMs)}`);
  Object.assign(byId("key"), { value: keyText, readOnly: item !== null });
  byId("delete").hidden = byId("reload").hidden = !item;
  byId("keep").hidden = byId("keep").disabled = ttlMs === null;
  byId("expiry").value = ttlMs === null ? "never" : "keep";
  byId("ttl").value = "";
  showExpiry();
  showValue(value, SHOWN_BYTES);
  if (!dialog.open) dialog.showModal();
  if (item) field.focus();
}

function showValue(value, limit) {
  const whole = value.length <= limit;
  const shown = value.subarray(0, limit);
  const plain = toPlain(shown);
  escaped.checked = plain === null;
  field.value = plain ?? toEscaped(shown);
  field.setSelectionRange(0, 0);
  field.readOnly = escaped.disabled = !whole;
  byId("show-all").hidden = whole;
}

function showExpiry() {
  const wanted = byId("expiry").value === "after";
  Object.assign(byId("ttl"), { hidden: !wanted, required: wanted });
}

function respell() {
  // Until the text has been rewritten, it is in the other spelling.
  const wanted = escaped.checked;
  escaped.checked = !wanted;
  const text = wanted ? toEscaped(draft()) : toPlain(draft());
  if (text === null) throw new Error("This value has bytes that only escapes can show.");
  field.value = text;
  escaped.checked = wanted;
}

function draft() {
  if (field.readOnly) return original.value;
  return escaped.checked ? fromEscaped(field.value) : fromText(field.value);
}

async function chosenTtl(key) {
  const choice = byId("expiry").value;
  if (choice !== "keep") return choice === "after" ? byId("ttl").value.trim() : undefined;
  // A put replaces the deadline, so the time spent in the editor must not be added to it.
  const current = await read(key);
  if (current?.index !== original.index) throw new Error(CONFLICT);
  return `${current.ttlMs}ms`;
}

async function save() {
  const [item, value] = [original, draft()];
  const key = item?.key ?? fromEscaped(byId("key").value);
  const done = await put(key, item?.index ?? null, value, await chosenTtl(key));
  finish(done, item ? CONFLICT : "That key exists already, so nothing was done.");
}

async function erase(click) {
  // A double click is no second thought.
  if (click.detail > 1) return;
  if (byId("delete").textContent === "Delete") return setText(byId("delete"), "Delete for good?");
  finish(await remove(original.key, original.index), CONFLICT);
}

function finish(done, otherwise) {
  changed();
  if (!done) throw new Error(otherwise);
  dialog.close();
}

// One action at a time, and the dialog stays until its outcome is known.
let busy = false;
const act = (action) => async (event) => {
  if (event.type === "submit") event.preventDefault();
  if (busy) return;
  const setBusy = (value) => (busy = byId("save").disabled = byId("cancel").disabled = value);
  setBusy(true);
  setText(byId("editor-problem"), "");
  try {
    await action(event);
  } catch (error) {
    setText(byId("editor-problem"), error.message);
  }
  setBusy(false);
};

byId("edit").onsubmit = act(save);
byId("delete").onclick = act(erase);
byId("reload").onclick = act(() => editKey(original.key));
byId("show-all").onclick = act(() => showValue(original.value, Infinity));
byId("cancel").onclick = () => dialog.close();
byId("expiry").onchange = showExpiry;
escaped.onchange = () => {
  try {
    respell();
    setText(byId("editor-problem"), "");
  } catch (error) {
    setText(byId("editor-problem"), error.message);
  }
};
dialog.oncancel = (event) => {
  if (busy) event.preventDefault();
};
