// Shows this node's throughput and latency, from the growth of its histograms between two looks.

import { readMetrics } from "./api.js";
import { byId, describeMicros, setText } from "./dom.js";

const POINTS = 60;
// The size of a chart's viewBox.
const WIDTH = 300;
const HEIGHT = 48;
const BUCKET = /^ratchet_request_duration_seconds_bucket\{operation="(\w+)",le="([^"]+)"\} (\S+)$/gm;
// The requests for keys. The page's own polling is not among them.
const COUNTED = /^(redis_|Causal|(Get|Put|Delete|Scan|Elements|Incr|Txn|Sync)$)/;

let last = null;
let history = [];

// For each bound in microseconds, how many requests took no longer. The lowest bound is first.
function parse(metrics) {
  const counts = new Map();
  for (const [, operation, bound, count] of metrics.matchAll(BUCKET)) {
    const micros = bound === "+Inf" ? Infinity : bound * 1e6;
    if (COUNTED.test(operation)) counts.set(micros, (counts.get(micros) ?? 0) + Number(count));
  }
  return counts;
}

// As Prometheus does, this takes the requests in a bucket to be spread evenly.
function quantile(share, buckets) {
  const wanted = share * buckets.at(-1)[1];
  const at = buckets.findIndex(([, count]) => count >= wanted);
  const [[lower, below], [upper, count]] = [buckets[at - 1] ?? [0, 0], buckets[at]];
  return upper === Infinity ? lower : lower + ((upper - lower) * (wanted - below)) / (count - below);
}

// Null if there is nothing to compare, or the node has restarted.
function measure(before, now) {
  if (!before || !now) return null;
  const buckets = [...now.counts].map(([bound, count]) => [bound, count - before.counts.get(bound)]);
  if (!buckets.every(([, count]) => count >= 0)) return null;
  const total = buckets.at(-1)[1];
  const [median, tail] = [0.5, 0.99].map((share) => (total > 0 ? quantile(share, buckets) : null));
  return { rate: (1000 * total) / (now.at - before.at), median, tail };
}

function draw(name, describe) {
  const values = history.map((point) => point?.[name] ?? null);
  const top = Math.max(...values, 1);
  const step = (value, at) => {
    if (value === null) return "";
    const x = (WIDTH * (POINTS - values.length + at)) / (POINTS - 1);
    const place = `${x} ${HEIGHT - 1 - ((HEIGHT - 2) * value) / top}`;
    // A point after a gap is a line of no length, which shows as a dot.
    return (values[at - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
  };
  byId(`${name}-line`).setAttribute("d", values.map(step).join(""));
  setText(byId(name), values.at(-1) === null ? "–" : describe(values.at(-1)));
  const hasValues = values.some((value) => value > 0);
  setText(byId(`${name}-peak`), hasValues ? `at most ${describe(top)} in the last minute` : "");
}

export async function showLoad() {
  const metrics = await readMetrics().catch(() => null);
  const now = metrics && { counts: parse(metrics), at: performance.now() };
  history = [...history, measure(last, now)].slice(-POINTS);
  last = now;
  draw("rate", (rate) => Math.round(rate).toLocaleString("en"));
  draw("median", describeMicros);
  draw("tail", describeMicros);
}
