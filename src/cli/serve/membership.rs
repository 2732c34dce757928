//! The flags of `serve` that say which node this is, and how it finds its cluster.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cad::{Members, NodeId};
use crate::cli::Error;
use crate::cli::flags::{self, Tuning};
use crate::cli::security::Security;
use crate::cli::sockets::listen;
use crate::node::{Found, PeerPort, Settings};
use crate::support::address;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Membership {
    /// This node's number, which no other node of the cluster may have had [default alone: 1]
    #[arg(long, env = "RATCHET_ID")]
    id: Option<NodeId>,

    /// Where other nodes connect [default: this node's address in --peers, or --advertise]
    #[arg(long, env = "RATCHET_PEER_LISTEN")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    peer_listen: Option<String>,

    /// The address that other nodes are told to dial [default: as in --peers, or --peer-listen]
    #[arg(long, env = "RATCHET_ADVERTISE")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    advertise: Option<String>,

    /// The nodes that found the cluster, this one included; without it or --join, the node runs
    /// alone
    #[arg(long, env = "RATCHET_PEERS", requires = "id")]
    #[arg(value_name = "ID=HOST:PORT,...", value_parser = flags::peers)]
    peers: Option<BTreeMap<NodeId, String>>,

    /// How many of --peers must be present, all empty, to found the cluster
    #[arg(long, env = "RATCHET_FOUND", value_parser = found(), value_name = "HOW_MANY", default_value = "majority")]
    found: Found,

    /// Join a running cluster as a learner, through the peer address of any member
    #[arg(long, env = "RATCHET_JOIN", requires = "id")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    join: Option<String>,

    /// A leader hands over to a healthy, caught-up voter whose priority is higher than its own, even
    /// after `members transfer`
    #[arg(long, env = "RATCHET_LEADER_PRIORITY", default_value_t = 0, value_name = "NUMBER")]
    #[arg(allow_negative_numbers = true)]
    leader_priority: i32,
}

fn found() -> impl TypedValueParser<Value = Found> {
    let names = PossibleValuesParser::new(["majority", "all"]);
    names.map(|name| if name == "all" { Found::All } else { Found::Majority })
}

impl Membership {
    fn id(&self) -> NodeId {
        self.id.unwrap_or(1)
    }

    fn listed_address(&self) -> Option<&String> {
        self.peers.as_ref()?.get(&self.id())
    }

    fn own_address(&self) -> Option<&String> {
        let is_wildcard =
            |it: &str| address::host(it).parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
        let candidates =
            [self.advertise.as_ref(), self.listed_address(), self.peer_listen.as_ref()];
        candidates.into_iter().flatten().find(|it| !is_wildcard(it))
    }

    fn peer_listen(&self) -> Option<&String> {
        self.peer_listen.as_ref().or(self.listed_address()).or(self.advertise.as_ref())
    }

    pub fn settings(&self, data_dir: PathBuf, tuning: &Tuning) -> Result<Settings, Error> {
        let id = self.id();
        let founders = match (&self.join, &self.peers) {
            (Some(_), _) => Members::default(),
            (None, None) => [id].into_iter().collect(),
            (None, Some(peers)) if peers.contains_key(&id) => peers.keys().copied().collect(),
            (None, Some(_)) => {
                return Err(format!("--peers must name every founder, and lacks this node, {id}; a later one needs --join").into());
            }
        };
        if self.own_address().is_none() && (self.join.is_some() || self.peer_listen().is_some()) {
            return Err("other nodes need an address at which to reach this one; give --advertise HOST:PORT".into());
        }
        Ok(Settings {
            config: tuning.config(id, founders)?,
            data_dir,
            addresses: self.peers.clone().unwrap_or_default(),
            own_address: self.own_address().cloned(),
            join: self.join.clone(),
            found: self.found,
            leader_priority: self.leader_priority,
            heartbeat_interval: tuning.heartbeat_interval,
            request_timeout: tuning.request_timeout,
            script_timeout: tuning.script_timeout,
            log_retention_bytes: tuning.log_retention,
            causal_replicas: tuning.causal_replicas.into(),
            cache_bytes: usize::try_from(tuning.cache_size)?,
        })
    }

    /// `None` for a node that runs alone.
    pub async fn open_peer_port(&self, security: &Security) -> Result<Option<PeerPort>, Error> {
        let tls = security.peer_tls()?;
        let Some(address) = self.peer_listen() else { return Ok(None) };
        let listener = listen("--peer-listen", address, security.lacks_for_peers()).await?;
        Ok(Some(PeerPort { listener, tls }))
    }
}
