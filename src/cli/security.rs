//! The flags of `serve` that say who may connect.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use tokio_rustls::TlsAcceptor;

use crate::gate::{Access, Tokens};
use crate::http::hosts::{AllowedHosts, Callers, parse_host};
use crate::support::address::is_loopback;
use crate::support::reloading::Reloading;
use crate::support::tls::{Identity, Mutual};

#[derive(Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// Clients must be among the users in this file, which `ratchet users` edits, or hold a token
    #[arg(long, env = "RATCHET_USERS_FILE", value_name = "FILE")]
    users_file: Option<PathBuf>,

    /// Clients must send one of the tokens in this file, which has one on each line
    #[arg(long, env = "RATCHET_AUTH_TOKEN_FILE", value_name = "FILE")]
    auth_token_file: Option<PathBuf>,

    /// More tokens, which may only read
    #[arg(long, env = "RATCHET_READ_TOKEN_FILE", value_name = "FILE")]
    #[arg(requires = "auth_token_file")]
    read_token_file: Option<PathBuf>,

    /// Without users or tokens, the only names that an HTTP request's Host may have, besides IP addresses,
    /// localhost and this node's own
    #[arg(long, env = "RATCHET_ALLOWED_HOSTS", value_name = "NAME,...")]
    #[arg(value_delimiter = ',', value_parser = parse_host)]
    allowed_hosts: Vec<String>,

    /// Clients must use TLS, and are shown this certificate
    #[arg(long, env = "RATCHET_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, env = "RATCHET_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Peers must use TLS, and have a certificate from this authority
    #[arg(long, env = "RATCHET_PEER_CA", value_name = "FILE")]
    peer_ca: Option<PathBuf>,

    /// The certificate that peers are shown [default: --tls-cert]
    #[arg(long, env = "RATCHET_PEER_CERT", value_name = "FILE")]
    #[arg(requires = "peer_key", requires = "peer_ca")]
    peer_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, env = "RATCHET_PEER_KEY", value_name = "FILE", requires = "peer_cert")]
    peer_key: Option<PathBuf>,

    /// Listen beyond loopback without authentication: anyone who can connect can read and write
    /// everything
    #[arg(long, env = "RATCHET_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
}

impl Security {
    /// The flag without which a port for clients must stay on loopback.
    pub fn lacks_for_clients(&self) -> Option<&'static str> {
        let is_open = self.users_file.is_none() && self.auth_token_file.is_none();
        (!self.insecure && is_open).then_some("--users-file or --auth-token-file")
    }

    pub fn lacks_for_peers(&self) -> Option<&'static str> {
        (!self.insecure && self.peer_ca.is_none()).then_some("--peer-ca")
    }

    pub fn exposes_tokens(&self, address: SocketAddr) -> bool {
        !self.insecure && self.tls_cert.is_none() && !is_loopback(&address)
    }

    /// `own` has each `HOST:PORT` by which the node's other flags name it.
    pub fn allowed_hosts<'a>(
        &self,
        listener: SocketAddr,
        own: impl Iterator<Item = &'a String>,
    ) -> AllowedHosts {
        let own = own.filter_map(|address| parse_host(address).ok());
        let is_list_complete = is_loopback(&listener) || !self.allowed_hosts.is_empty();
        AllowedHosts {
            names: own.chain(self.allowed_hosts.clone()).collect(),
            applies_to: if is_list_complete { Callers::All } else { Callers::Browsers },
        }
    }

    pub fn access(&self) -> Result<Access, String> {
        let open = |path| Tokens::open(path, self.read_token_file.clone());
        Access::open(self.auth_token_file.clone().map(open).transpose()?, self.users_file.clone())
    }

    pub fn client_tls(&self) -> Result<Option<Reloading<TlsAcceptor>>, String> {
        identity(&self.tls_cert, &self.tls_key).map(Identity::for_clients).transpose()
    }

    pub fn peer_tls(&self) -> Result<Option<Reloading<Mutual>>, String> {
        let Some(authority) = self.peer_ca.clone() else { return Ok(None) };
        let own =
            identity(&self.peer_cert, &self.peer_key).or(identity(&self.tls_cert, &self.tls_key));
        let missing = "--peer-ca needs --tls-cert and --tls-key, or --peer-cert and --peer-key";
        own.ok_or(missing)?.for_peers(authority).map(Some)
    }
}

fn identity(certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<Identity> {
    Some(Identity { certificate: certificate.clone()?, key: key.clone()? })
}
