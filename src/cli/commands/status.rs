//! `status`

use serde::Serialize;

use super::failure::Code;
use super::output::{json_lines, note, print, table, text};
use super::{Context, Failure, Options, Outcome};
use crate::cad::MAX_MEMBERS;
use crate::cli::dev::DEFAULT_NODES;
use crate::client::{Error, Status, require_one_cluster};

const HEADING: [&str; 10] = [
    "ENDPOINT",
    "ID",
    "ROLE",
    "EPOCH",
    "ACTIVE",
    "LAST",
    "DURABLE",
    "CLOCK",
    "VERSION",
    "CLUSTER_VERSION",
];

#[derive(Serialize)]
struct Line<'a> {
    endpoint: &'a str,
    #[serde(flatten)]
    status: Option<&'a Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    /// The node answered, but not to this client.
    #[serde(skip)]
    refused: bool,
}

pub(super) async fn run(context: &Context, options: &Options) -> Outcome {
    let mut answers = context.client.status().await;
    let size = answers.iter().find_map(|(_, it)| Some(it.as_ref().ok()?.members.len()));
    let size = size.map_or(DEFAULT_NODES, |size| size.clamp(1, MAX_MEMBERS) as u16);
    if options.endpoints.is_empty() && size != DEFAULT_NODES {
        answers = options.client(size)?.status().await;
    }
    let lines: Vec<_> =
        answers.iter().map(|(endpoint, answer)| Line::new(endpoint, answer)).collect();
    let statuses = || lines.iter().filter_map(|line| line.status);
    let led = statuses().filter(|it| it.leader.is_some());
    let witness = led.max_by_key(|it| (it.epoch, it.leader == Some(it.id)));

    if context.json {
        print(json_lines(&lines))?;
    } else {
        let rows = lines.iter().map(|line| line.row(witness));
        print(table([HEADING.map(String::from).into()].into_iter().chain(rows)))?;
        for Line { endpoint, error, .. } in &lines {
            error.inspect(|cause| note(format_args!("{endpoint}: {cause}")));
        }
        if let Some(members) = witness.map(|it| it.members.len()).filter(|&it| it > lines.len()) {
            note(format_args!("the cluster has {members} nodes; name them all with --endpoints"));
        }
        let members = witness.or(statuses().next()).into_iter().flat_map(|it| &it.members);
        members.filter(|it| it.other_cluster).for_each(|it| note_other_cluster(it.id));
    }
    require_one_cluster(lines.iter().filter_map(|line| Some((line.endpoint, line.status?))))?;
    let refused = lines.iter().any(|line| line.refused);
    let cause = match (witness, statuses().next()) {
        (Some(_), _) => return Ok(()),
        (None, None) if refused => return Err(Failure::input("the nodes refuse this client")),
        (None, Some(_)) => "no node that answers has a leader",
        (None, None) => "no node answers",
    };
    Err(Failure::Explained(Code::NotDone, cause.into()))
}

pub(super) fn note_other_cluster(id: u64) {
    note(format_args!(
        "warning: node {id} holds another cluster's data; keep every data directory until you know \
         which cluster has the data that you want"
    ));
}

impl<'a> Line<'a> {
    fn new(endpoint: &'a str, answer: &'a Result<Status, Error>) -> Self {
        let error = match answer {
            Err(Error::NotDone(cause) | Error::Rejected { detail: cause, .. }) => Some(&**cause),
            _ => None,
        };
        let refused = matches!(answer, Err(Error::Rejected { .. }));
        Self { endpoint, status: answer.as_ref().ok(), error, refused }
    }

    /// Clocks are shown against that of `witness`.
    fn row(&self, witness: Option<&Status>) -> Vec<String> {
        let mut row = vec![text(self.endpoint.as_bytes())];
        let Some(status) = self.status else {
            row.extend(
                ["-", if self.refused { "refused" } else { "unreachable" }].map(String::from),
            );
            row.resize(HEADING.len(), "-".into());
            return row;
        };
        let member = witness.and_then(|it| it.members.iter().find(|it| it.id == status.id));
        let offset = member.and_then(|member| member.clock_offset_ms);
        row.extend([
            status.id.to_string(),
            format!("{:?}", status.role).to_lowercase(),
            status.epoch.to_string(),
            if status.active { "yes" } else { "no" }.into(),
            status.last_index.to_string(),
            status.durable_index.to_string(),
            offset.map_or("-".into(), |offset| format!("{:+}ms", offset.round() as i64)),
            // Only release 0.1.0 leaves these two fields out.
            text(status.version.as_deref().unwrap_or("0.1.0").as_bytes()),
            status.cluster_version.unwrap_or(1).to_string(),
        ]);
        row
    }
}
