//! `/metrics`

use prometheus::{Gauge, GaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::{Api, Response, guarded, whole};
use crate::cad::{Role, Status};
use crate::causal::Census;
use crate::gate::Gate;
use crate::node::{KeyCounts, Node, Survey};
use crate::support::memory;
use crate::support::metrics::{METRICS, register};

impl Api {
    /// The gauges are made afresh for each request, so that what is no longer known has none.
    pub(super) async fn metrics(&self) -> Response {
        let registry = &Registry::new();
        if let Some(survey) = self.node.survey().await {
            add_survey(registry, &survey);
        }
        add_process(registry, &self.node);
        add_status(registry, &self.node.status(), self.node.causal.census(), &self.gate);
        let families = [registry.gather(), METRICS.registry.gather()];
        let text = TextEncoder::new().encode_to_string(&families.concat());
        guarded(TEXT_FORMAT, whole(text.expect("no family is empty").into()))
    }
}

fn add(registry: &Registry, name: &str, help: &str, value: f64) {
    register(registry, Gauge::new(name, help)).set(value);
}

fn family(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
    register(registry, GaugeVec::new(Opts::new(name, help), labels))
}

fn add_keys(registry: &Registry, counts: &KeyCounts) {
    let keys = family(registry, "ratchet_keys", "Keys in a database.", &["db"]);
    let expiring = family(registry, "ratchet_expiring_keys", "Those with a deadline.", &["db"]);
    for (database, census) in &counts.databases {
        keys.with_label_values(&[database.to_string()]).set(census.keys as f64);
        expiring.with_label_values(&[database.to_string()]).set(census.expiring as f64);
    }
    let overdue = counts.overdue as f64;
    add(
        registry,
        "ratchet_overdue_keys",
        "Keys past their deadline, and not yet deleted.",
        overdue,
    );
}

fn add_survey(registry: &Registry, survey: &Survey) {
    if let Some(counts) = &survey.keys {
        add_keys(registry, counts);
    }
    add(
        registry,
        "ratchet_data_bytes",
        "The size of the data directory.",
        survey.data_bytes as f64,
    );
    if let Some((size, available)) = survey.file_system_bytes {
        add(registry, "ratchet_disk_size_bytes", "The size of its file system.", size as f64);
        add(registry, "ratchet_disk_available_bytes", "The room left there.", available as f64);
    }
}

fn add_process(registry: &Registry, node: &Node) {
    let build = family(registry, "ratchet_build_info", "Always 1.", &["version", "commit"]);
    build.with_label_values(&[env!("CARGO_PKG_VERSION"), env!("RATCHET_BUILT_FROM")]).set(1.0);
    if let Some(resident) = memory::resident() {
        add(registry, "ratchet_resident_memory_bytes", "The process's memory.", resident.0 as f64);
    }
    let (cached, capacity) = node.cache_bytes();
    for (name, help, value) in [
        ("ratchet_cluster_version", "The cluster's version.", node.cluster_version().into()),
        ("ratchet_cache_bytes", "The memory of the cached records.", cached as f64),
        ("ratchet_cache_capacity_bytes", "The limit on that.", capacity as f64),
        (
            "ratchet_blocked_clients",
            "Clients in a blocking command.",
            node.blocked_clients() as f64,
        ),
    ] {
        add(registry, name, help, value);
    }
}

fn add_status(registry: &Registry, status: &Status, census: Census, gate: &Gate) {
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
        add(registry, name, help, value);
    }

    let by_node = |name, help| family(registry, name, help, &["peer"]);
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
}
