//! The log: one line for each event, on standard error.

use std::fmt;

use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::cad::NodeId;

/// Names the node, since several may share a terminal.
struct Line(NodeId);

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
        SystemTime.format_time(&mut line)?;
        write!(line, " {:5} node {}: ", event.metadata().level(), self.0)?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

pub fn start(id: NodeId, level: LevelFilter) {
    // openraft logs an error for each call to a node that is down, and more detail has values in it.
    let raft_level = if level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_target("ratchetdb", level).with_target("openraft", raft_level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .event_format(Line(id));
    tracing_subscriber::registry().with(filter).with(lines).init();
}
