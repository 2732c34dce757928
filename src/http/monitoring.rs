//! `/healthz`, `/readyz` and `/v1/slowlog`

use std::time::UNIX_EPOCH;

use bytes::Bytes;

use super::{Api, Problem, Response, guarded, json, whole};
use crate::gate::User;
use crate::node::Unready;
use crate::wire;

pub(super) fn ok() -> Response {
    guarded("text/plain", whole(Bytes::from_static(b"ok\n")))
}

impl Api {
    pub(super) async fn readiness(&self) -> Result<Response, Problem> {
        if self.gate.is_stop_announced() {
            return Err(Problem::NotReady(Unready::Stopping));
        }
        self.node.readiness().await.map(|()| ok()).map_err(Problem::NotReady)
    }

    pub(super) fn slow_log(&self, user: &User) -> Response {
        let log = &self.gate.slow_log;
        let requests = log.seen_by(user).into_iter().map(|(id, it)| wire::SlowRequest {
            id,
            time_ms: it.ended_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
            duration_us: it.timing.total.as_micros() as u64,
            durability_wait_us: it.timing.durability_wait.as_micros() as u64,
            words: it.words.iter().map(|word| word.escape_ascii().to_string()).collect(),
            user: it.caller.user.to_string(),
            client: it.caller.address.to_string(),
        });
        json(&wire::SlowLog { threshold_us: log.threshold_micros(), requests: requests.collect() })
    }
}
