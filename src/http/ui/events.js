// Lists what has changed from one view to the next, since most of it is over in a blink.

import { byId, element } from "./dom.js";

const MOST_EVENTS = 100;

const CLOCK = new Intl.DateTimeFormat("en-GB", {
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 1,
});

const LEASE_CHANGES = {
  held: "holds a lease",
  marked_out: "is marked out",
  removed: "is removed from the active set",
};

const TROUBLES = {
  silent: "This node does not answer",
  leaderless: "This node knows of no leader",
  leader_silent: "The leader does not answer",
};

let lastHeadline = "";
let lastMembers = null;

function note(text, tone) {
  const [list, entry] = [byId("events"), element("li")];
  entry.dataset.tone = tone;
  entry.append(element("time", CLOCK.format(Date.now())), element("span", text));
  list.prepend(entry);
  list.children[MOST_EVENTS]?.remove();
}

export function noteEvents({ state, status, roll }) {
  const headline = roll ? `Node ${roll.leader} leads in epoch ${status.epoch}` : TROUBLES[state];
  if (headline && headline !== lastHeadline) {
    lastHeadline = headline;
    note(headline, roll ? "leader" : "bad");
  }
  if (!roll) return;

  const members = new Map(roll.members.map((member) => [member.id, member]));
  for (const [id, { voter, lease }] of members) {
    const before = (lastMembers ?? members).get(id);
    const role = voter ? "voter" : "learner";
    if (!before) note(`Node ${id} joins as a ${role}`, "leader");
    if (before && before.voter !== voter) note(`Node ${id} becomes a ${role}`, "leader");
    if (lease !== (before?.lease ?? "removed")) note(`Node ${id} ${LEASE_CHANGES[lease]}`, lease);
  }
  for (const id of lastMembers?.keys() ?? []) {
    if (!members.has(id)) note(`Node ${id} is no longer a member`, "leader");
  }
  lastMembers = members;
}
