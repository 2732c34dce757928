//! What the node counts as it runs. Like the log, this belongs to the process.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts,
    Registry,
};

/// From a read in memory to a request that times out.
const BUCKET_SECONDS: [f64; 16] = [
    0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0,
    2.5, 5.0,
];

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub struct Metrics {
    pub registry: Registry,
    pub request_seconds: HistogramVec,
    pub request_errors: IntCounterVec,
    pub reads: IntCounter,
    pub reads_that_waited: IntCounter,
    pub lost_writes: IntCounter,
    pub admissions: IntCounter,
    pub removals: IntCounter,
    pub lease_lapses: IntCounter,
    pub dropped_subscribers: IntCounter,
    pub authentication_failures: IntCounter,
    pub cache_misses: IntCounter,
    pub certificate_expiry: GaugeVec,
    pub stalled: Gauge,
    pub storage_pressure: Gauge,
    pub expiry_lag_seconds: Gauge,
    pub fsync_seconds: Histogram,
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| register(&registry, Gauge::new(name, help));
        let timed =
            |name: &str, help: &str| HistogramOpts::new(name, help).buckets(BUCKET_SECONDS.into());
        let requests = timed(
            "ratchet_request_duration_seconds",
            "From the head of a request until its reply is ready.",
        );
        let errors = Opts::new("ratchet_request_errors_total", "Replies that are errors.");
        let fsyncs = timed(
            "ratchet_fsync_duration_seconds",
            "Writing a group of entries to the log's disk.",
        );
        let expiry = Opts::new(
            "ratchet_certificate_expiry_timestamp_seconds",
            "When a certificate that is in use ends.",
        );
        Self {
            request_seconds: register(&registry, HistogramVec::new(requests, &["operation"])),
            request_errors: register(&registry, IntCounterVec::new(errors, &["code"])),
            reads: counter("ratchet_reads_total", "Reads and scans answered through this node."),
            reads_that_waited: counter(
                "ratchet_reads_that_waited_total",
                "Reads and scans that waited, or went to the leader.",
            ),
            lost_writes: counter(
                "ratchet_lost_writes_total",
                "Unread writes that this node took as leader, and that the next leader lacked.",
            ),
            admissions: counter(
                "ratchet_active_set_admissions_total",
                "Followers that this node admitted to the active set.",
            ),
            removals: counter(
                "ratchet_active_set_removals_total",
                "Followers that this node removed from the active set.",
            ),
            lease_lapses: counter(
                "ratchet_lease_lapses_total",
                "Times that this node lost its lease, other than to a new epoch or a planned stop.",
            ),
            dropped_subscribers: counter(
                "ratchet_dropped_subscribers_total",
                "Subscribers that were disconnected, since they would have missed a message.",
            ),
            authentication_failures: counter(
                "ratchet_authentication_failures_total",
                "Wrong tokens, secrets and names that clients have sent.",
            ),
            cache_misses: counter(
                "ratchet_cache_misses_total",
                "Records that requests needed, and that were read from RocksDB.",
            ),
            certificate_expiry: register(&registry, GaugeVec::new(expiry, &["certificate"])),
            stalled: gauge("ratchet_stalled", "Whether this node leads, and commits nothing."),
            storage_pressure: gauge(
                "ratchet_storage_pressure",
                "How far RocksDB is behind, from 0 to 1. The leader gives the figure by which it slows writers.",
            ),
            expiry_lag_seconds: gauge(
                "ratchet_expiry_lag_seconds",
                "On the leader, for how long the oldest key that is still to be deleted is overdue.",
            ),
            fsync_seconds: register(&registry, Histogram::with_opts(fsyncs)),
            registry,
        }
    }
}

pub fn register<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<T>,
) -> T {
    let metric = metric.expect("the name is valid");
    registry.register(Box::new(metric.clone())).expect("the name is unique");
    metric
}
