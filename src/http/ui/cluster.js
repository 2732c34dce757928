// Follows the cluster, and decides what is known of it now. Nothing old leaves this file, but for
// who the members were.

import { request } from "./api.js";

// By default a silent node is marked out for 400 ms, which this sees several times.
const POLL_MS = 100;
const HIDDEN_POLL_MS = 1000;
const GRACE_MS = 250;
export const STALE_MS = 1500;

// The latest reply of one route.
class Feed {
  #reply = null;
  #receivedAt = 0;
  failing = false;

  get reply() {
    const fresh = !this.failing && performance.now() - this.#receivedAt < STALE_MS;
    return fresh ? this.#reply : null;
  }

  forget() {
    this.#reply = null;
  }

  async follow(path, isWanted, changed) {
    for (;;) {
      if (isWanted()) await this.#ask(path, changed);
      changed();
      await new Promise((wake) => setTimeout(wake, document.hidden ? HIDDEN_POLL_MS : POLL_MS));
    }
  }

  async #ask(path, changed) {
    const fail = () => {
      this.failing = true;
      changed();
    };
    // In two steps: if it was the page that stalled, the reply gets its turn in between.
    let overdue = setTimeout(() => (overdue = setTimeout(fail, GRACE_MS)), STALE_MS - GRACE_MS);
    this.#reply = await request(path).catch(() => null);
    clearTimeout(overdue);
    this.#receivedAt = performance.now();
    this.failing = this.#reply === null;
  }
}

const feeds = { status: new Feed(), roll: new Feed() };
let lastMembers = [];

function view() {
  const status = feeds.status.reply;
  if (status?.leader === null) feeds.roll.forget();
  const roll = status && feeds.roll.reply?.leader === status.leader ? feeds.roll.reply : null;
  const listed = (roll ?? status)?.members ?? lastMembers;
  lastMembers = listed.map(({ id, address, voter }) => ({ id, address, voter }));
  const members = listed.map((member) => ({
    lease: "unknown",
    persisted_index: member.id === status?.id ? status.persisted_index : null,
    ...member,
    leads: member.id === roll?.leader,
  }));
  return { state: stateOf(status, roll), status, roll, members };
}

function stateOf(status, roll) {
  if (roll) return "live";
  if (!status) return feeds.status.failing ? "silent" : "connecting";
  if (status.leader === null) return "leaderless";
  return feeds.roll.failing ? "leader_silent" : "connecting";
}

// The two routes are asked apart, since that of the members waits while there is no leader.
export function follow(isAllowed, show) {
  const changed = () => isAllowed() && show(view());
  const hasLeader = () => (feeds.status.reply?.leader ?? null) !== null;
  feeds.status.follow("/v1/status", isAllowed, changed);
  feeds.roll.follow("/v1/members", () => isAllowed() && hasLeader(), changed);
  document.addEventListener("visibilitychange", changed);
}

// For a fresh start with another token.
export function forget() {
  for (const feed of Object.values(feeds)) {
    feed.forget();
    feed.failing = false;
  }
}
