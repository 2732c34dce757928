//! A watch, read line by line. It speaks HTTP/1.0, whose bodies have no framing.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

use super::{Index, PATIENCE};

pub struct Watcher(BufReader<TcpStream>);

impl Watcher {
    #[track_caller]
    pub fn open(address: SocketAddr, query: &str) -> Self {
        Self::resume(address, query, None, PATIENCE).unwrap()
    }

    /// Gives up on a node that is silent for `patience`. A refusal's error is its status line.
    pub fn resume(
        address: SocketAddr,
        query: &str,
        last_id: Option<Index>,
        patience: Duration,
    ) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(patience))?;
        let header = last_id.map(|id| format!("Last-Event-ID: {id}\r\n")).unwrap_or_default();
        stream.write_all(format!("GET /v1/watch?{query} HTTP/1.0\r\n{header}\r\n").as_bytes())?;
        let mut watcher = Self(BufReader::new(stream));
        let status = watcher.line()?;
        while !watcher.line()?.is_empty() {}
        if status.contains(" 200 ") { Ok(watcher) } else { Err(io::Error::other(status)) }
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.strip_suffix('\n').ok_or(io::ErrorKind::UnexpectedEof)?.trim_end().into())
    }

    /// The next id, with the data of the events that lead up to it.
    pub fn piece(&mut self) -> io::Result<(Index, Vec<Value>)> {
        let (mut id, mut kind, mut events) = (None, String::new(), Vec::new());
        loop {
            match (self.line()?.split_once(": "), id) {
                (Some(("id", text)), None) => id = Some(text.to_owned().try_into().unwrap()),
                (Some(("event", text)), _) => kind = text.into(),
                (Some(("data", text)), _) => {
                    let data: Value = serde_json::from_str(text).unwrap();
                    let deleted = data.get("value").is_some_and(Value::is_null);
                    assert_eq!(kind, if deleted { "delete" } else { "put" });
                    events.push(data);
                }
                (None, Some(id)) => return Ok((id, events)),
                (None, None) => {}
                (Some(field), _) => panic!("a watch has the field {field:?}"),
            }
        }
    }

    /// Reads up to the end of the event with this id, without parsing any.
    #[track_caller]
    pub fn skim_to(&mut self, index: Index) {
        let id = format!("id: {index}");
        super::wait_until(&id, || self.line().unwrap() == id);
        assert!(self.line().unwrap().starts_with("data: "));
    }

    /// The same as [`Self::piece`], past any heartbeats.
    #[track_caller]
    pub fn events(&mut self) -> (Index, Vec<Value>) {
        super::wait_for("an event", || Some(self.piece().unwrap()).filter(|it| !it.1.is_empty()))
    }
}
