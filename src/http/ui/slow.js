// Lists the latest requests that took this node long.

import { request } from "./api.js";
import { byId, describeMicros, element, setText } from "./dom.js";

const ROWS = 10;

let shown = "";

function row({ time_ms, duration_us, durability_wait_us, user, client, words }) {
  const time = new Date(time_ms).toLocaleTimeString("en-GB");
  const waited = durability_wait_us > 0 ? describeMicros(durability_wait_us) : "–";
  const line = element("tr");
  const cells = [time, describeMicros(duration_us), waited, user, words.join(" ")];
  line.append(...cells.map((text) => element("td", text)));
  line.title = `From ${client}: ${words.join(" ")}`;
  return line;
}

function caption({ threshold_us, requests }) {
  if (threshold_us === null) return "The slow log is off";
  const what = requests.length > 0 ? "The latest that" : "None that you may see";
  return `${what} took this node ${describeMicros(threshold_us)} or more`;
}

export async function showSlowRequests() {
  const log = await request("/v1/slowlog").catch(() => null);
  const requests = log?.requests.slice(0, ROWS) ?? [];
  setText(byId("slow-caption"), log ? caption(log) : "");
  // Rows that are the same stay, so that a selection survives.
  if (shown === JSON.stringify(requests)) return;
  shown = JSON.stringify(requests);
  byId("slow-requests").replaceChildren(...requests.map(row));
}
