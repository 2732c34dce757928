// Lists the keys, a page at a time.

import { scan } from "./api.js";
import { fromEscaped, toLine } from "./bytes.js";
import { byId, element, setText } from "./dom.js";
import { describeTtl, editKey, editNewKey, onChange } from "./editor.js";

const PAGE_ITEMS = 25;
const PREVIEW_BYTES = 200;

let prefix = "";
// The cursor of each page up to the one that is shown, since a scan only goes forward.
let cursors = [""];
let nextCursor = null;
let latestListing = 0;

export async function listKeys() {
  const listing = ++latestListing;
  byId("previous").disabled = byId("next").disabled = true;
  let page, problem;
  try {
    page = await scan(fromEscaped(prefix), PAGE_ITEMS, cursors.at(-1));
  } catch (error) {
    problem = error.message;
  }
  if (listing !== latestListing) return;
  nextCursor = page?.cursor;
  byId("keys").replaceChildren(...(page?.items ?? []).map(row));
  byId("previous").disabled = cursors.length === 1;
  byId("next").disabled = !nextCursor;
  setText(byId("keys-problem"), problem ?? "");
  setText(byId("page"), page ? caption(page) : "");
}

function caption({ items, index }) {
  const what = items.length > 0 ? `Page ${cursors.length}` : "No keys here";
  return `${what}, as of ${index} at ${new Date().toLocaleTimeString("en-GB")}`;
}

function row({ key, value, index, ttlMs }) {
  const [line, name] = [element("tr"), element("td")];
  const preview = toLine(value.subarray(0, PREVIEW_BYTES)) + (value.length > PREVIEW_BYTES ? "…" : "");
  name.append(element("button", toLine(key)));
  line.append(name, ...[preview, index, describeTtl(ttlMs)].map((text) => element("td", text)));
  line.onclick = () =>
    editKey(key).then(
      () => setText(byId("keys-problem"), ""),
      (error) => setText(byId("keys-problem"), error.message),
    );
  return line;
}

function turnTo(wanted) {
  cursors = wanted;
  listKeys();
}

byId("search").onsubmit = (event) => {
  event.preventDefault();
  prefix = byId("prefix").value;
  turnTo([""]);
};
byId("next").onclick = () => turnTo([...cursors, nextCursor]);
byId("previous").onclick = () => turnTo(cursors.slice(0, -1));
byId("new").onclick = () => editNewKey(prefix);
onChange(listKeys);
