// Lists the keys, a page at a time.

import { scan, useDatabase } from "./api.js";
import { fromEscaped, toLine, toPreview } from "./bytes.js";
import { onDelete, showCollection } from "./collection.js";
import { byId, element, setText } from "./dom.js";
import { describeTtl, editKey, editNewKey, onChange } from "./editor.js";

const PAGE_ITEMS = 25;
const DATABASES = 16;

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

function row(item) {
  const { key, type, value, index, ttlMs } = item;
  const [line, name] = [element("tr"), element("td")];
  name.append(element("button", toLine(key)));
  const shown = element("td", type ? "" : toPreview(value));
  if (type) shown.append(Object.assign(element("span", type), { className: "badge" }));
  line.append(name, shown, ...[index, describeTtl(ttlMs)].map((text) => element("td", text)));
  line.onclick = () =>
    (type ? showCollection(key) : editKey(key)).then(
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
byId("database").append(...Array.from({ length: DATABASES }, (_, at) => new Option(`db ${at}`, at)));
byId("database").onchange = () => {
  useDatabase(byId("database").value);
  turnTo([""]);
};
onChange(listKeys);
onDelete(listKeys);
