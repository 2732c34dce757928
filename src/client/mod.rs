//! An async client, for Tokio.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use ratchetdb::client::{Client, Condition, Error, Op, Txn};
//!
//! # async fn example() -> Result<(), Error> {
//! let client = Client::new(["db1:7401", "db2:7401", "db3:7401"])?;
//! client.put("sessions/7", "alice").ttl(Duration::from_secs(60)).await?;
//!
//! if let Some(session) = client.get("sessions/7").await? {
//!     let logout = Txn::new()
//!         .when(Condition::index(&session.key, session.index))
//!         .then(Op::delete(&session.key))
//!         .then(Op::incr("logouts", 1));
//!     println!("logged out: {}", client.txn(logout).await?.succeeded);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! - **Routing.** Reads go to the active node with the shortest round trip, and writes to the
//!   leader, among the endpoints that were given. Any other node passes them on.
//! - **One cluster.** While endpoints answer for different clusters, every request is refused.
//! - **Databases.** A client uses database 0. [`Client::with_database`] gives a handle on another.
//! - **Reading your writes.** A client and its clones send `after` by themselves.
//! - **Retries.** A read is tried again after any failure, and a write only if it is known not to
//!   have happened. [`Error`] says which is the case.
//!
//! A write whose future is dropped may or may not happen.

#![warn(missing_docs)]

mod backup;
mod causal;
mod clusters;
#[cfg(feature = "server")]
mod collections;
mod connector;
mod error;
mod events;
mod failure;
mod lock;
mod members;
mod own_writes;
mod reads;
mod routing;
mod target;
mod transaction;
mod transport;
mod watch;
mod writes;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use bytes::Bytes;
use hyper::header::HeaderValue;

pub use self::backup::Backup;
pub use self::causal::{Causal, Siblings};
#[cfg(feature = "server")]
pub(crate) use self::clusters::require_one_cluster;
use self::connector::Settings;
#[cfg(feature = "server")]
pub(crate) use self::connector::{system_authorities, tls_trusting};
pub use self::error::Error;
pub use self::events::Event;
#[cfg(all(feature = "server", any(test, feature = "fuzzing")))]
pub(crate) use self::events::EventParser;
pub use self::lock::Lock;
use self::own_writes::OwnWrites;
pub use self::reads::{Get, Item, Page, Scan};
use self::routing::Endpoints;
pub use self::transaction::{Commit, Condition, Op, OpResult, Txn, TxnOutcome};
pub use self::watch::{StartWatch, Watch};
pub use self::writes::{Counter, Delete, Incr, Put};
pub use crate::types::{
    Consistency, Database, Durability, Index, InvalidDatabase, InvalidIndex, Lease, WriteState,
};
use crate::wire;
pub use crate::wire::{CausalStatus, Member, Role, Roll, RollEntry, Status};

type Reply<T> = std::pin::Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>;

/// A handle on a cluster. Clones are cheap, and share connections and the record of their writes.
#[derive(Clone)]
pub struct Client {
    endpoints: Arc<Endpoints>,
    own_writes: Arc<OwnWrites>,
    timeout: Duration,
    database: Database,
}

impl Client {
    /// Each endpoint is `HOST:PORT`, with or without `http://` or `https://`. Nothing is sent yet.
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let endpoints = endpoints.into_iter().map(|it| it.as_ref().to_owned()).collect();
        let endpoints = Endpoints::new(Settings { endpoints, ..Settings::default() })?;
        let (timeout, database) = (Duration::from_secs(5), Database::FIRST);
        Ok(Self { endpoints, own_writes: Arc::default(), timeout, database })
    }

    /// Uses this database, in place of database 0, for keys, transactions, watches and locks. The
    /// causal keyspace, [`Self::sync`] and backups belong to the whole cluster, and are not affected.
    ///
    /// Call it on a clone to keep both handles. They share their connections and the record of their
    /// writes, so a read through one reflects the writes made through the other.
    ///
    /// Until every node has been upgraded from release 0.1.0, a write to any database but 0 fails as
    /// [`Error::Rejected`] with the code `needs_upgrade`, and a read may too.
    #[must_use]
    pub fn with_database(self, database: Database) -> Self {
        Self { database, ..self }
    }

    /// The database that this handle uses.
    pub fn database(&self) -> Database {
        self.database
    }

    /// For how long a request is tried again, and how long one attempt may take: 5 s by default.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        // A deadline any further off might not fit in an `Instant`.
        Self { timeout: timeout.min(A_CENTURY), ..self }
    }

    /// Sends this token, or a user's secret, with every request.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let header = HeaderValue::try_from(format!("Bearer {token}")).ok();
        let header = header.filter(|_| wire::is_token(token));
        let mut header =
            header.ok_or_else(|| Error::rejected("invalid_token", wire::TOKEN_RULE))?;
        header.set_sensitive(true);
        let settings = Settings { authorization: Some(header), ..self.endpoints.settings.clone() };
        Ok(Self { endpoints: Endpoints::new(settings)?, ..self })
    }

    /// Trusts the certificate authorities in this PEM text, in place of the system's. Endpoints
    /// without a scheme then use TLS.
    pub fn with_ca(self, pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        let invalid =
            || Error::rejected("invalid_ca", "there is no certificate in PEM, or a damaged one");
        let authorities = Some(connector::authorities(pem.as_ref()).ok_or_else(invalid)?.into());
        let settings = Settings { authorities, ..self.endpoints.settings.clone() };
        Ok(Self { endpoints: Endpoints::new(settings)?, ..self })
    }

    #[cfg(feature = "server")]
    pub(crate) fn has_reached_a_node(&self) -> bool {
        self.endpoints.ever_reached()
    }

    /// Asks every endpoint once. Each comes with its URL, in the order in which they were given.
    pub async fn status(&self) -> Vec<(String, Result<Status, Error>)> {
        let ask = async |at| {
            let status = self.endpoints.probe(at).await;
            (self.endpoints.url(at).to_owned(), status)
        };
        futures_util::future::join_all((0..self.endpoints.len()).map(ask)).await
    }
}

const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let urls: Vec<_> = (0..self.endpoints.len()).map(|at| self.endpoints.url(at)).collect();
        f.debug_struct("Client")
            .field("endpoints", &urls)
            .field("timeout", &self.timeout)
            .field("database", &self.database.number())
            .finish()
    }
}
