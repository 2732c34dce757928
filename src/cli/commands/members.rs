//! `members`

use clap::{Args, Subcommand};
use itertools::Itertools;

use super::output::{print, print_json, table, text};
use super::status::note_other_cluster;
use super::{Context, Outcome};
use crate::cli::flags;
use crate::client::{Client, Lease, Roll, RollEntry};

const HEADING: [&str; 7] = ["ID", "ADDRESS", "ROLE", "REACHABLE", "LEASE", "PERSISTED", "VERSION"];

#[derive(Args)]
pub struct Members {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Show the members as the leader sees them; this is the default
    List,
    /// Add a learner ahead of its start; a node that is started with --join otherwise adds itself
    Add {
        #[arg(value_name = "ID=HOST:PORT", value_parser = flags::peer)]
        node: (u64, String),
    },
    /// Give a learner a vote; it has --timeout to catch up
    Promote { id: u64 },
    /// Make a voter a learner
    Demote { id: u64 },
    /// Remove a node for good; if it is running, it hands its causal keys over and stops
    Remove { id: u64 },
    /// Pass a node's vote to a learner in one step, and remove the node
    Replace { old: u64, new: u64 },
    /// Have a voter take over as leader, with no write lost
    Transfer { id: u64 },
}

impl Members {
    pub(super) async fn run(self, Context { client, json, .. }: &Context) -> Outcome {
        let roll = match self.action.unwrap_or(Action::List) {
            Action::List => list(client).await?,
            Action::Add { node: (id, address) } => client.add_member(id, &address).await?,
            Action::Promote { id } => client.promote(id).await?,
            Action::Demote { id } => client.demote(id).await?,
            Action::Remove { id } => client.remove_member(id).await?,
            Action::Replace { old, new } => client.replace_member(old, new).await?,
            Action::Transfer { id } => {
                client.transfer_leader(id).await?;
                client.members().await?
            }
        };
        if *json {
            return print_json(roll);
        }
        let rows = roll.members.iter().map(|member| row(&roll, member));
        print(table([HEADING.map(String::from).into()].into_iter().chain(rows)))?;
        roll.members.iter().filter(|it| it.other_cluster).for_each(|it| note_other_cluster(it.id));
        Ok(())
    }
}

/// A node whose peers have become another cluster has no leader to ask. Without the warning, its
/// error would send the operator to those peers.
async fn list(client: &Client) -> Outcome<Roll> {
    let roll = client.members().await;
    if roll.is_err() && client.has_reached_a_node() {
        let statuses = client.status().await.into_iter().filter_map(|(_, status)| status.ok());
        let strangers = statuses.flat_map(|status| status.members).filter(|it| it.other_cluster);
        strangers.map(|it| it.id).sorted().dedup().for_each(note_other_cluster);
    }
    Ok(roll?)
}

fn row(roll: &Roll, member: &RollEntry) -> Vec<String> {
    let role = match member.voter {
        true if member.id == roll.leader => "leader",
        true => "voter",
        false => "learner",
    };
    let lease = match member.lease {
        Lease::Held => "held",
        Lease::MarkedOut => "marked out",
        Lease::Removed => "none",
    };
    vec![
        member.id.to_string(),
        text(member.address.as_deref().unwrap_or("-").as_bytes()),
        role.into(),
        if member.reachable { "yes" } else { "no" }.into(),
        lease.into(),
        member.persisted_index.to_string(),
        text(member.version.as_deref().unwrap_or("-").as_bytes()),
    ]
}
