// Shows the cluster's figures, and a row for each member.

import { STALE_MS } from "./cluster.js";
import { byId, element, setText } from "./dom.js";

const HISTORY_MS = 30_000;
// About three pixels of a lane. Painting at every poll would keep a core busy without a GPU.
const STEP_MS = 250;
const UNKNOWN = "–";

export const LEASES = { held: "held", marked_out: "marked out", removed: "removed", unknown: "unknown" };

const STATES = {
  live: ["Live", "good", ""],
  connecting: ["Connecting", "unknown", ""],
  silent: ["No answer", "bad", "This node does not answer, so nothing is known of the cluster. Another node's dashboard may work."],
  leaderless: ["No leader", "bad", "This node knows of no leader: an election is under way, or it cannot reach a majority. Only its own state is shown."],
  leader_silent: ["Leader silent", "warning", "The leader does not answer this node. Only this node's own state is shown."],
};

// By id: its row, and the spans of time for which its lease was seen in one state.
const rows = new Map();

export function showMembers({ state, status, roll, members }) {
  const [label, tone, trouble] = STATES[state];
  setText(byId("state"), label, tone);
  setText(byId("trouble"), trouble);
  setText(byId("source"), status ? `node ${status.id} at ${location.host}` : location.host);
  setText(byId("own"), status ? describe(status) : "");

  const active = members.filter((member) => member.lease !== "removed");
  setText(byId("leader"), roll ? `Node ${roll.leader}` : state === "leaderless" ? "None" : UNKNOWN);
  setText(byId("epoch"), status?.epoch ?? UNKNOWN);
  setText(byId("active-set"), roll ? `${active.length} of ${members.length}` : UNKNOWN);
  setText(byId("last-index"), roll?.last_index ?? UNKNOWN);
  setText(byId("durable-index"), roll?.durable_index ?? UNKNOWN);

  if (String([...rows.keys()]) !== String(members.map((member) => member.id))) arrange(members);
  for (const member of members) showMember(member, roll);
}

function describe({ id, active, last_index, persisted_index, durable_index }) {
  const reads = active ? "serves reads itself" : "does not serve reads itself";
  const indexes = `last ${last_index}, persisted ${persisted_index}, durable ${durable_index}`;
  return `Node ${id}, which you are asking, ${reads}. Its own indexes: ${indexes}.`;
}

function arrange(members) {
  const earlier = new Map(rows);
  rows.clear();
  for (const { id } of members) {
    const row = byId("member").content.firstElementChild.cloneNode(true);
    row.id = `member-${id}`;
    rows.set(id, earlier.get(id) ?? { row, spans: [] });
  }
  byId("members").replaceChildren(...[...rows.values()].map(({ row }) => row));
}

function showMember({ id, address, voter, leads, reachable, lease, persisted_index }, roll) {
  const { row, spans } = rows.get(id);
  const part = (name) => row.querySelector(`.${name}`);
  const role = leads ? "leader" : !voter ? "learner" : roll ? "follower" : "voter";
  const silent = reachable === false;
  // A leader counts a member that has never reported to it as having nothing.
  const persisted = silent && persisted_index === "0-0" ? null : persisted_index;
  setText(part("name"), `Node ${id}`);
  setText(part("role"), silent ? `${role}, silent` : role, leads ? "leader" : silent ? "bad" : "unknown");
  setText(part("address"), address ?? "");
  setText(part("lease"), LEASES[lease], lease);
  setText(part("persisted"), persisted ?? UNKNOWN);
  setText(part("lag"), roll && persisted ? lag(persisted, roll.last_index) : "");
  showHistory(part("lane"), spans, lease);
}

function lag(index, lastIndex) {
  const [[epoch, count], [lastEpoch, lastCount]] = [index, lastIndex].map((it) => it.split("-").map(Number));
  if (epoch < lastEpoch) return "in an earlier epoch";
  return count < lastCount ? `${(lastCount - count).toLocaleString("en")} behind` : "up to date";
}

function showHistory(lane, spans, lease) {
  const now = performance.now();
  const last = spans.at(-1);
  if (last?.lease === lease && Math.floor(now / STEP_MS) === Math.floor(last.to / STEP_MS)) return;
  // A time in which the page did not look stays blank.
  const unbroken = last && now - last.to < STALE_MS;
  if (unbroken) last.to = now;
  if (!unbroken || last.lease !== lease) {
    const bar = lane.appendChild(element("div"));
    bar.dataset.tone = lease;
    bar.hidden = lease === "unknown";
    spans.push({ lease, bar, from: now, to: now });
  }
  while (spans[0].to < now - HISTORY_MS) spans.shift().bar.remove();
  const share = (ms) => `${(100 * Math.min(ms, HISTORY_MS)) / HISTORY_MS}%`;
  for (const { bar, from, to } of spans) {
    bar.style.right = share(now - to);
    bar.style.width = share(to - from);
  }
}
