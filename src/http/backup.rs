//! `/v1/backup`

use std::sync::Arc;

use http_body_util::Either;
use hyper::HeaderMap;
use hyper::header::ACCEPT;

use super::stream::{self, Ending, Sender};
use super::{Activity, Api, Problem, RATCHET_INDEX, Response, Visitor, guarded, header};
use crate::node::Backup;

impl Api {
    pub(super) async fn backup(
        &self,
        headers: &HeaderMap,
        activity: &Arc<Activity>,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        visitor.log("for a backup");
        // The first release's command line, unlike other clients, sends no such header.
        let prefers_format_1 = !headers.contains_key(ACCEPT);
        let backup = self.node.backup(prefers_format_1).await?;
        let backup = backup.ok_or(Problem::Overloaded("one backup at a time"))?;
        let (sender, pieces) =
            stream::open(activity.clone(), self.gate.limits.stall_timeout, Ending::Explicit);
        let mut response = guarded("application/octet-stream", Either::Right(pieces));
        response.headers_mut().insert(RATCHET_INDEX, header(backup.index.to_string()));
        tokio::spawn(self.gate.closing.clone().run_until_cancelled_owned(send(backup, sender)));
        Ok(response)
    }
}

async fn send(mut backup: Backup, sender: Sender) -> Option<()> {
    while let Some(bytes) = backup.next().await.ok()? {
        sender.send(bytes).await?;
    }
    // First, so that the client can ask for another at once.
    drop(backup);
    sender.finish().await
}
