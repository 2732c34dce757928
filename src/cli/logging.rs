//! The log: one line for each event, on standard error.

use std::fmt;

use clap::ValueEnum;
use serde_json::json;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::cad::NodeId;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

struct Line {
    /// Several nodes may share a terminal.
    node: NodeId,
    format: Format,
}

impl<S, F> FormatEvent<S, F> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    F: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, F>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (mut time, mut message) = (String::new(), String::new());
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        context.format_fields(Writer::new(&mut message), event)?;
        let (level, node) = (event.metadata().level().as_str(), self.node);
        match self.format {
            Format::Text => writeln!(line, "{time} {level:5} node {node}: {message}"),
            Format::Json => {
                let fields =
                    json!({ "time": time, "level": level, "node": node, "message": message });
                writeln!(line, "{fields}")
            }
        }
    }
}

pub fn start(node: NodeId, level: LevelFilter, format: Format) {
    // openraft logs an error for each call to a node that is down, and more detail has values in it.
    let raft_level = if level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_target("ratchetdb", level).with_target("openraft", raft_level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .event_format(Line { node, format });
    tracing_subscriber::registry().with(filter).with(lines).init();
}
