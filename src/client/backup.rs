//! Taking a backup.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::ACCEPT;
use tokio::time::timeout;

use super::target::Target;
use super::transport::{Call, cause};
use super::{Bytes, Client, Error};

const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// The node first waits for its disk and for the durable-index.
const START_WAIT: Duration = Duration::from_secs(10);

/// The bytes of a backup, on their way in.
#[derive(Debug)]
pub struct Backup(Incoming);

impl Client {
    /// A copy of the main keyspace at one instant, with every write acknowledged before the call, and
    /// then of the causal one.
    pub async fn backup(&self) -> Result<Backup, Error> {
        // Without this header, a node would send the first release's format if it could.
        let headers = vec![(ACCEPT, "application/octet-stream".into())];
        let call = &Call { headers, wait: START_WAIT, ..Call::read(Target::new("/v1/backup", "")) };
        Ok(Backup(self.insist(call, |at| self.begin(at, call)).await?.into_body()))
    }
}

impl Backup {
    /// `None` after the last bytes. After an error, discard them all and start again.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let broken = |cause: &str| Error::NotDone(format!("the backup broke off: {cause}"));
        let frame = timeout(SILENCE_LIMIT, self.0.frame()).await;
        let frame = frame.map_err(|_| broken("the node fell silent"))?.transpose();
        Ok(frame.map_err(|it| broken(&cause(&it)))?.map(|it| it.into_data().unwrap_or_default()))
    }
}
