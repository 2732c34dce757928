//! Stands before a Redis, and lets a test act just before any command reaches it.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use ratchet_harness::{RedisConnection, RedisValue};

/// What the relay does with a command.
pub enum Action {
    Forward,
    Answer(&'static str),
    /// Answers neither this command nor any later one.
    Hang,
    Close,
}

pub struct Relay {
    pub address: SocketAddr,
    is_stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// Serves one connection at a time. `decide` gets each command's words, joined by spaces.
    pub fn start(
        redis: SocketAddr,
        mut decide: impl FnMut(&str) -> Action + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, is_stopped) = (listener.local_addr().unwrap(), Arc::<AtomicBool>::default());
        let must_stop = is_stopped.clone();
        let thread = thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !must_stop.load(Ordering::SeqCst)) {
                // The error says only that the client has left.
                let _ = serve(client.unwrap(), redis, &mut decide);
            }
        });
        Self { address, is_stopped, thread: Some(thread) }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the relay panicked");
    }
}

fn serve(
    client: TcpStream,
    redis: SocketAddr,
    decide: &mut impl FnMut(&str) -> Action,
) -> io::Result<()> {
    let (mut client, mut redis) =
        (RedisConnection::over(client)?, RedisConnection::try_open(redis)?);
    loop {
        let command = client.value()?;
        match decide(&words(&command)) {
            Action::Forward => {
                redis.send(encode(&command))?;
                client.send(encode(&redis.value()?))?;
            }
            Action::Answer(reply) => client.send(reply)?,
            Action::Hang => loop {
                client.value()?;
            },
            Action::Close => return Ok(()),
        }
    }
}

fn words(command: &RedisValue) -> String {
    match command {
        RedisValue::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(" "),
        RedisValue::Bulk(word) => word.escape_ascii().to_string(),
        other => panic!("{other:?} is no command"),
    }
}

fn encode(value: &RedisValue) -> Vec<u8> {
    match value {
        RedisValue::Status(text) => format!("+{text}\r\n").into(),
        RedisValue::Error(text) => format!("-{text}\r\n").into(),
        RedisValue::Integer(number) => format!(":{number}\r\n").into(),
        RedisValue::Null => b"$-1\r\n".into(),
        RedisValue::Bulk(bytes) => {
            [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
        }
        RedisValue::Array(items) => {
            let head = format!("*{}\r\n", items.len()).into_bytes();
            head.into_iter().chain(items.iter().flat_map(encode)).collect()
        }
    }
}
