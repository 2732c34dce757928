//! Runs a blocking command until it has something to return. The node says [when to try](Blocked).

use std::future::pending;

use tokio::time::{Instant, sleep_until};

use super::client::Client;
use super::group::Replier;
use super::registry::Registration;
use crate::data::commands::blocking::Wait;
use crate::data::{Call, Pipeline, Program, Reply};
use crate::node::{Blocked, Failure};

/// `None` if the client has gone, or the node is stopping.
pub async fn run(
    replier: &mut Replier<'_>,
    client: &mut Client,
    registration: &Registration,
    mut call: Call,
    wait: Wait,
) -> Option<Reply> {
    let (server, deadline) =
        (replier.server, wait.timeout.and_then(|it| Instant::now().checked_add(it)));
    let time_is_up = || deadline.is_some_and(|deadline| deadline <= Instant::now());
    // Before it takes its place, since those that this client has woken came earlier.
    replier.await_woken().await;
    let mut blocked: Blocked = server.node.block(call.database, &wait);
    let mut waiting = None;
    loop {
        let pipeline = Pipeline { is_retry: waiting.is_some(), ..Pipeline::of(vec![call.clone()]) };
        let reply = replier.run(&Program::Pipeline(pipeline)).await.map(|it| it?.pop());
        let has_looked = match reply {
            Ok(Some(Reply::NotYet(arguments))) => {
                call.arguments = arguments;
                true
            }
            Ok(None | Some(Reply::Null | Reply::NullArray)) => true,
            Ok(Some(reply)) => {
                blocked.leave_after(replier.take_woken());
                return Some(reply);
            }
            // The wait outlasts an election. A null would claim that the keys were empty at some
            // moment, so it needs one attempt that has found them so.
            Err(Failure::Unavailable) if waiting.is_some() || !time_is_up() => false,
            Err(Failure::Unknown) if replier.dialect.hangs_up_in_doubt() => return None,
            Err(failure) => return Some(replier.explain(failure)),
        };
        if has_looked {
            blocked.on_nothing_found();
            waiting.get_or_insert_with(|| registration.begin_waiting());
        }
        let unblocked = async {
            match &mut waiting {
                Some(waiting) => Some(waiting.unblocked(deadline).await),
                None => pending().await,
            }
        };
        let worth_trying = async {
            match has_looked {
                true => blocked.news().await,
                false => {
                    sleep_until(Instant::now() + server.node.settings.config.tick_interval()).await
                }
            }
        };
        tokio::select! {
            // A client that has gone must not be given a job.
            biased;
            () = server.gate.closing.cancelled() => return None,
            () = replier.connection.closed() => return None,
            reply = unblocked => return reply,
            () = worth_trying => {}
        }
        // A client whose rights have ended meanwhile must not be given a job.
        server.identify(client);
        if let Err(refusal) = client.check_rights(call.command, call.database, &call.arguments) {
            return Some(refusal);
        }
        call = client.call(call.command, call.arguments);
    }
}
