// Shows one collection, a page of elements at a time.

import { readElements, remove } from "./api.js";
import { fromBase64, fromText, toLine, toPreview } from "./bytes.js";
import { byId, element, setText } from "./dom.js";
import { describeTtl } from "./editor.js";

const PAGE_ITEMS = 15;
const HEADINGS = {
  list: ["Rank", "Value"],
  set: ["Member"],
  hash: ["Field", "Value"],
  zset: ["Member", "Score"],
  stream: ["Id", "Fields"],
};

const [dialog, erase] = ["collection", "delete-collection"].map(byId);

// The key, the cursor and first rank of each page up to the one that is shown, and that page.
let shown = null;
let deleted = () => {};

export function onDelete(listener) {
  deleted = listener;
}

const text = (spelt) => toPreview(typeof spelt === "string" ? fromText(spelt) : fromBase64(spelt.base64));

function streamCells(item) {
  if (item.fields) return [item.id, item.fields.slice(0, 20).map((pair) => pair.map(text).join("=")).join(" ")];
  if (item.last_id) return [item.last_id, `is the last id, of ${item.entries_added} entries ever added`];
  const group = `group ${text(item.group)}`;
  if (item.last_delivered_id) return [item.last_delivered_id, `was last delivered to ${group}`];
  if (item.id) return [item.id, `is pending for ${text(item.consumer)} of ${group}`];
  return ["", `${text(item.consumer)} is a consumer of ${group}`];
}

const CELLS = {
  list: (item, rank) => [rank, text(item)],
  set: (item) => [text(item)],
  hash: ({ field, value }) => [text(field), text(value)],
  zset: ({ member, score }) => [text(member), score],
  stream: streamCells,
};

async function show(key, places) {
  const { cursor, rank } = places.at(-1);
  const page = await readElements(key, PAGE_ITEMS, cursor);
  shown = { key, places, page };
  const rows = page.elements.map((item, at) => {
    const row = element("tr");
    row.append(...CELLS[page.type](item, rank + at).map((cell) => element("td", cell)));
    return row;
  });
  const expiry = page.ttl ? `, expires in ${describeTtl(parseInt(page.ttl, 10))}` : "";
  setText(byId("collection-title"), toLine(key));
  setText(byId("collection-facts"), `${page.type} of ${page.length.toLocaleString("en")}, index ${page.index}${expiry}`);
  setText(byId("collection-problem"), "");
  setText(erase, "Delete");
  byId("element-headings").replaceChildren(...HEADINGS[page.type].map((name) => element("th", name)));
  byId("elements").replaceChildren(...rows);
  byId("earlier-elements").disabled = places.length === 1;
  byId("later-elements").disabled = !page.cursor;
  if (!dialog.open) dialog.showModal();
}

export const showCollection = (key) => show(key, [{ cursor: "", rank: 0 }]);

const act = (action) => (event) =>
  action(event).catch((error) => setText(byId("collection-problem"), error.message));

byId("later-elements").onclick = act(() => {
  const { key, places, page } = shown;
  return show(key, [...places, { cursor: page.cursor, rank: places.at(-1).rank + page.elements.length }]);
});
byId("earlier-elements").onclick = act(() => show(shown.key, shown.places.slice(0, -1)));
byId("close-collection").onclick = () => dialog.close();
erase.onclick = act(async (click) => {
  // A double click is no second thought.
  if (click.detail > 1) return;
  if (erase.textContent === "Delete") return setText(erase, "Delete for good?");
  const done = await remove(shown.key, shown.page.index);
  deleted();
  if (!done) throw new Error("The key has changed or gone since it was read, so nothing was done.");
  dialog.close();
});
