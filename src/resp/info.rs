//! INFO. It gives the fields that libraries read, where they have a true value here.

use bytes::Bytes;

use super::plan::Plan;
use super::server::Server;
use super::statistics::Usage;
use crate::data::commands::REDIS_VERSION;
use crate::data::{Call, Reply};
use crate::support::memory;

type Fields = Vec<(String, String)>;
type MakeFields = fn(&Server) -> Fields;

/// The name of each section, whether it is shown by default, and what makes its fields.
const SECTIONS: [(&str, bool, MakeFields); 10] = [
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, |_| {
        fields(&[
            ("loading", &0),
            ("rdb_bgsave_in_progress", &0),
            ("aof_enabled", &1),
            ("aof_rewrite_in_progress", &0),
        ])
    }),
    ("Stats", true, statistics),
    // Every node takes writes, and none is a replica in Redis's sense.
    ("Replication", true, |_| fields(&[("role", &"master"), ("connected_slaves", &0)])),
    ("Commandstats", false, commands),
    ("Errorstats", true, errors),
    ("Cluster", true, |_| fields(&[("cluster_enabled", &0)])),
    ("Ratchet", true, ratchet),
];

fn fields(fields: &[(&str, &dyn ToString)]) -> Fields {
    fields.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

/// `keyspace` is the call that counts the keys.
pub fn info(server: &Server, wanted: &[Bytes], keyspace: Call) -> Plan {
    let asks_for = |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
    let all = asks_for("all") || asks_for("everything");
    let default = all || wanted.is_empty() || asks_for("default");
    let shown = SECTIONS
        .iter()
        .filter(|&&(name, is_default, _)| all || (default && is_default) || asks_for(name));
    let texts = shown.map(|(name, _, fields)| {
        let lines = fields(server).into_iter().map(|(field, value)| format!("{field}:{value}\r\n"));
        format!("# {name}\r\n{}", lines.collect::<String>())
    });
    let text = texts.collect::<Vec<_>>().join("\r\n");
    // A node without a lease may take long to count the keys, and the other sections must not wait.
    match (default && server.node.status().active) || asks_for("keyspace") {
        true => Plan::Joint(Reply::Text(text), keyspace),
        false => Reply::Text(text).into(),
    }
}

fn server(server: &Server) -> Fields {
    let uptime = server.started.elapsed().as_secs();
    fields(&[
        ("redis_version", &REDIS_VERSION),
        ("ratchet_version", &env!("CARGO_PKG_VERSION")),
        ("redis_mode", &"standalone"),
        ("os", &std::env::consts::OS),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("run_id", &server.run_id),
        ("tcp_port", &server.port),
        ("uptime_in_seconds", &uptime),
        ("uptime_in_days", &(uptime / 86_400)),
    ])
}

fn clients(server: &Server) -> Fields {
    fields(&[
        ("connected_clients", &server.registry.count()),
        ("maxclients", &server.gate.limits.max_connections),
        ("blocked_clients", &server.registry.count_blocked()),
    ])
}

/// The resident memory of the process. The keys themselves are on disk.
fn memory(_: &Server) -> Fields {
    let (mut all, resident) = (Fields::new(), memory::resident());
    for (name, size) in [
        ("used_memory", resident),
        ("used_memory_rss", resident),
        ("used_memory_peak", memory::peak()),
    ] {
        let Some(size) = size else { continue };
        all.extend([
            (name.into(), size.0.to_string()),
            (format!("{name}_human"), format!("{:.2}M", size.as_mib())),
        ]);
    }
    [
        all,
        fields(&[
            ("maxmemory", &0),
            ("maxmemory_human", &"0B"),
            ("maxmemory_policy", &"noeviction"),
        ]),
    ]
    .concat()
}

fn statistics(Server { statistics, registry, .. }: &Server) -> Fields {
    let period = statistics.period();
    fields(&[
        ("total_connections_received", &(registry.total() - period.connections_before)),
        (
            "total_commands_processed",
            &statistics.commands().iter().map(|it| it.1.calls).sum::<u64>(),
        ),
        ("evicted_keys", &0),
        ("total_error_replies", &period.errors),
    ])
}

fn commands(server: &Server) -> Fields {
    let line = |(name, Usage { calls, seconds, rejected, failed })| {
        let (micros, mean) = (seconds * 1e6, seconds * 1e6 / calls.max(1) as f64);
        let times = format!("usec={micros:.0},usec_per_call={mean:.2}");
        (
            format!("cmdstat_{name}"),
            format!("calls={calls},{times},rejected_calls={rejected},failed_calls={failed}"),
        )
    };
    server.statistics.commands().into_iter().map(line).collect()
}

fn errors(server: &Server) -> Fields {
    let line = |(code, count)| (format!("errorstat_{code}"), format!("count={count}"));
    server.statistics.period().errors_by_code.into_iter().map(line).collect()
}

fn ratchet(Server { node, .. }: &Server) -> Fields {
    let status = node.status();
    fields(&[
        ("node_id", &node.id()),
        ("node_role", &format!("{:?}", status.role).to_lowercase()),
        ("leader", &status.leader.map(|id| id.to_string()).unwrap_or_default()),
        ("cluster_version", &node.cluster_version()),
        ("active", &u8::from(status.active)),
        ("durable_index", &status.durable_index),
    ])
}
