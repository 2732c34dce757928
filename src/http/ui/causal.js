// The causal keyspace: this node's share of it, and one key's siblings.

import { readSiblings, replaceSiblings } from "./api.js";
import { fromEscaped, toLine } from "./bytes.js";
import { byId, element, setText } from "./dom.js";

const PREVIEW_BYTES = 2000;

// The key that is shown, and the context of its siblings.
let shown = null;

const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function showShare({ status }) {
  const share = status?.causal;
  const moving = share?.moving_partitions ? `, ${share.moving_partitions} of them moving` : "";
  const text =
    share && `${count(share.objects, "key")} here, in ${count(share.partitions, "partition")}${moving}`;
  setText(byId("causal-share"), text ?? "");
}

async function show(key) {
  const { values, context } = await readSiblings(key);
  const preview = (value) =>
    toLine(value.subarray(0, PREVIEW_BYTES)) + (value.length > PREVIEW_BYTES ? "…" : "");
  byId("siblings").replaceChildren(...values.map((value) => element("li", preview(value))));
  setText(byId("sibling-count"), `Siblings of ${toLine(key)}, the latest last: ${values.length}`);
  byId("resolve").hidden = false;
  shown = { key, context };
}

const attempt = (action) => (event) => {
  event.preventDefault();
  action().then(
    () => setText(byId("causal-problem"), ""),
    (error) => setText(byId("causal-problem"), error.message),
  );
};

async function replace(value) {
  await replaceSiblings(shown.key, shown.context, value);
  await show(shown.key);
}

byId("look-up").onsubmit = attempt(async () => show(fromEscaped(byId("causal-key").value)));
byId("resolve").onsubmit = attempt(async () => replace(fromEscaped(byId("merged").value)));
byId("delete-siblings").onclick = attempt(() => replace());
