//! `/healthz`, `/readyz` and `/metrics`

use bytes::Bytes;
use prometheus::{Gauge, GaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::{Api, Problem, Response, guarded, whole};
use crate::cad::{Role, Status};
use crate::causal::Census;
use crate::gate::Gate;
use crate::node::Unready;
use crate::support::metrics::{METRICS, register};

pub(super) fn ok() -> Response {
    guarded("text/plain", whole(Bytes::from_static(b"ok\n")))
}

impl Api {
    pub(super) async fn readiness(&self) -> Result<Response, Problem> {
        if self.gate.is_stop_announced() {
            return Err(Problem::NotReady(Unready::Stopping));
        }
        self.node.readiness().await.map(|()| ok()).map_err(Problem::NotReady)
    }

    pub(super) fn metrics(&self) -> Response {
        let families = [
            gauges(&self.node.status(), self.node.causal.census(), &self.gate).gather(),
            METRICS.registry.gather(),
        ];
        let text = TextEncoder::new().encode_to_string(&families.concat());
        guarded(TEXT_FORMAT, whole(text.expect("no family is empty").into()))
    }
}

/// Made afresh for each request, so that they are of one instant and a silent peer has none.
fn gauges(status: &Status, census: Census, gate: &Gate) -> Registry {
    let registry = Registry::new();
    let Status { last_index, durable_index, .. } = status;
    let lag = match last_index.epoch == durable_index.epoch {
        true => last_index.counter.saturating_sub(durable_index.counter),
        false => last_index.counter,
    };
    let leading = status.role == Role::Leader;
    for (name, help, value) in [
        ("ratchet_is_leader", "Whether this node leads.", leading.into()),
        (
            "ratchet_has_leader",
            "Whether it knows of a live leader.",
            status.leader.is_some().into(),
        ),
        ("ratchet_epoch", "The latest epoch that it knows.", status.epoch as f64),
        ("ratchet_active", "Whether it may answer reads from its own state.", status.active.into()),
        ("ratchet_active_set_size", "Nodes that hold leases.", status.active_set.len() as f64),
        ("ratchet_members", "Nodes in the cluster.", status.members.ids().len() as f64),
        ("ratchet_durable_index_lag", "Writes in its memory that are not yet durable.", lag as f64),
        ("ratchet_connections", "Open client connections.", gate.connections() as f64),
        ("ratchet_max_connections", "The limit on those.", gate.limits.max_connections as f64),
        ("ratchet_causal_partitions", "Of which it has a copy.", census.partitions as f64),
        (
            "ratchet_causal_moving_partitions",
            "Arriving or leaving.",
            census.moving_partitions as f64,
        ),
        ("ratchet_causal_objects", "Causal keys that it stores.", census.objects as f64),
        (
            "ratchet_causal_non_stripped_keys",
            "Objects with a context.",
            census.non_stripped_keys as f64,
        ),
        ("ratchet_causal_dot_keys", "Writes that a holder may lack.", census.dot_keys as f64),
        ("ratchet_causal_clock_entries", "In all its node clocks.", census.clock_entries as f64),
    ] {
        register(&registry, Gauge::new(name, help)).set(value);
    }

    let by_node = |name: &str, help: &str| {
        register(&registry, GaugeVec::new(Opts::new(name, help), &["peer"]))
    };
    let offsets = by_node(
        "ratchet_clock_offset_seconds",
        "How far a peer's wall clock is ahead of this one.",
    );
    for (id, &microseconds) in &status.clock_offsets {
        offsets.with_label_values(&[id.to_string()]).set(microseconds as f64 / 1e6);
    }
    let round_trips = by_node("ratchet_round_trip_seconds", "The round trip to a peer.");
    for (id, round_trip) in &status.round_trips {
        round_trips.with_label_values(&[id.to_string()]).set(round_trip.as_secs_f64());
    }
    registry
}
