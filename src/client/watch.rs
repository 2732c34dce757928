//! Following writes, through any change of node.

use std::collections::VecDeque;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::events::EventParser;
use super::reads::copy;
use super::target::Target;
use super::transport::{Call, cause};
use super::{Bytes, Client, Error, Event, Index, Reply};

/// Three heartbeats.
const SILENCE_LIMIT: Duration = Duration::from_secs(6);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

impl Client {
    /// Follows the writes to the keys that start with `prefix`, from now on.
    pub fn watch(&self, prefix: impl AsRef<[u8]>) -> StartWatch {
        StartWatch { client: self.clone(), prefix: copy(prefix), after: None }
    }
}

/// From [`Client::watch`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct StartWatch {
    client: Client,
    prefix: Bytes,
    after: Option<Index>,
}

impl StartWatch {
    /// Start after this index instead, such as that of a [`Page`](super::Page).
    pub fn after(self, index: Index) -> Self {
        Self { after: Some(index), ..self }
    }

    async fn connect(&self) -> Result<(Index, Stream), Error> {
        let target = Target::new("/v1/watch", "").database(self.client.database);
        let target = target.bytes("prefix", Some(&self.prefix));
        let (client, call) = (&self.client, &Call::read(target.text("after", self.after)));
        let begin = |at| async move { Ok(Stream::open(at, client.begin(at, call).await?)?) };
        let outcome = client.insist(call, begin).await;
        if let Err(Error::Compacted(_)) = outcome {
            // Each node compacts by itself, and one that got a snapshot has no history at all.
            for at in 0..client.endpoints.len() {
                if client.endpoints.may_use(at).await
                    && let Ok(opened) = client.attempt(at, call, begin(at)).await
                {
                    return Ok(opened);
                }
            }
        }
        outcome
    }
}

impl IntoFuture for StartWatch {
    type Output = Result<Watch, Error>;
    type IntoFuture = Reply<Watch>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (index, stream) = self.connect().await?;
            Ok(Watch { start: self, index, stream: Some(stream), ready: VecDeque::new() })
        })
    }
}

#[derive(Debug)]
struct Stream {
    endpoint: usize,
    body: Incoming,
    parser: EventParser,
}

impl Stream {
    fn open(endpoint: usize, reply: Response<Incoming>) -> Result<(Index, Self), Error> {
        let index =
            reply.headers().get("ratchet-index").and_then(|it| it.to_str().ok()?.parse().ok());
        let index = index.ok_or_else(|| Error::NotDone("the reply has no index".into()))?;
        Ok((index, Self { endpoint, body: reply.into_body(), parser: EventParser::default() }))
    }

    async fn read(&mut self) -> Result<Vec<(Index, Vec<Event>)>, String> {
        let frame = timeout(SILENCE_LIMIT, self.body.frame()).await.or(Err("it fell silent"))?;
        let frame = frame.ok_or("it ended a watch")?.map_err(|error| cause(&error))?;
        self.parser.feed(frame.data_ref().map_or(&[], |data| data))
    }
}

/// Durable writes, in order, with none left out or repeated.
#[derive(Debug)]
pub struct Watch {
    start: StartWatch,
    index: Index,
    stream: Option<Stream>,
    ready: VecDeque<(Index, Vec<Event>)>,
}

impl Watch {
    /// Every event up to here has been returned. Keep it to resume after a restart.
    pub fn index(&self) -> Index {
        self.index
    }

    /// The events of the next index: one, or those of one transaction.
    ///
    /// It moves to another node when it must. Nothing is lost if it is cancelled, or if it is
    /// called again after [`Error::NotDone`]. A flush or swap of the database ends the watch with
    /// [`Error::Compacted`].
    pub async fn next(&mut self) -> Result<Vec<Event>, Error> {
        loop {
            while let Some((index, events)) = self.ready.pop_front() {
                self.index = index;
                if !events.is_empty() {
                    return Ok(events);
                }
            }
            let Some(stream) = &mut self.stream else {
                self.stream = Some(self.start.clone().after(self.index).connect().await?.1);
                continue;
            };
            match stream.read().await {
                Ok(complete) => self.ready.extend(complete),
                Err(cause) => {
                    let endpoints = &self.start.client.endpoints;
                    endpoints.suspect(stream.endpoint, &cause);
                    endpoints.look_again();
                    self.stream = None;
                    sleep(RECONNECT_PAUSE).await;
                }
            }
        }
    }
}
