//! The Redis protocol by hand, so that replies can be compared byte for byte, and a real Redis to
//! compare them with.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::process::deaf;
use super::{PATIENCE, Process, Sandbox, wait_until};

/// A reply in RESP2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RedisValue {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Self>),
    Null,
}

/// A reply in either version of the protocol, as it was spelt.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RedisTree {
    /// All of a simple reply, or the first line of one that has items.
    pub head: String,
    pub items: Vec<Self>,
}

impl fmt::Display for RedisTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.head)?;
        self.items.iter().try_for_each(|item| write!(f, " {item}"))
    }
}

pub struct RedisConnection(BufReader<TcpStream>);

impl RedisConnection {
    pub fn try_open(address: SocketAddr) -> io::Result<Self> {
        Self::over(TcpStream::connect(address)?)
    }

    pub fn over(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        bytes
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    /// Sends inline commands, which `;` separates, at once.
    pub fn try_call(&mut self, commands: &str) -> io::Result<Vec<String>> {
        self.send(commands.replace(';', "\r\n") + "\r\n")?;
        commands.split(';').map(|_| self.reply()).collect()
    }

    /// Sends commands, each given as its words, at once. Unlike inline ones, they may be large.
    pub fn try_pipeline(&mut self, commands: &[Vec<&str>]) -> io::Result<Vec<String>> {
        self.send(commands.iter().map(|words| Self::encode(words)).collect::<Vec<_>>().concat())?;
        commands.iter().map(|_| self.reply()).collect()
    }

    /// The replies are joined by `; `.
    #[track_caller]
    pub fn call(&mut self, commands: &str) -> String {
        self.try_call(commands)
            .unwrap_or_else(|error| panic!("{commands:.200}: {error}"))
            .join("; ")
    }

    /// One reply, with a space for each line break, and other bytes than ASCII escaped.
    pub fn reply(&mut self) -> io::Result<String> {
        Ok(self.tree()?.to_string())
    }

    pub fn tree(&mut self) -> io::Result<RedisTree> {
        let (mut head, mut count) = (self.line()?, 0);
        match (head.as_bytes()[0], head[1..].parse::<usize>()) {
            (b'$' | b'=', Ok(length)) => head += &format!(" {}", self.bulk(length)?.escape_ascii()),
            (b'*' | b'~', Ok(items)) => count = items,
            (b'%', Ok(pairs)) => count = 2 * pairs,
            _ => {}
        }
        Ok(RedisTree { head, items: (0..count).map(|_| self.tree()).collect::<Result<_, _>>()? })
    }

    /// One reply, parsed. For large values this is much cheaper than [`Self::reply`].
    pub fn value(&mut self) -> io::Result<RedisValue> {
        let line = self.line()?;
        let (kind, rest) = line.split_at(1);
        Ok(match (kind, rest.parse::<i64>()) {
            ("+", _) => RedisValue::Status(rest.into()),
            ("-", _) => RedisValue::Error(rest.into()),
            (":", Ok(number)) => RedisValue::Integer(number),
            ("$" | "*", Ok(-1)) => RedisValue::Null,
            ("$", Ok(length @ 0..)) => RedisValue::Bulk(self.bulk(length as usize)?),
            ("*", Ok(count)) => {
                RedisValue::Array((0..count).map(|_| self.value()).collect::<Result<_, _>>()?)
            }
            _ => return Err(io::Error::other(format!("{line:?} is not RESP2"))),
        })
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }

    fn bulk(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length + 2];
        self.0.read_exact(&mut bytes)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    pub fn is_closed(&mut self) -> bool {
        self.reply().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
    }
}

pub struct RedisServer {
    pub address: SocketAddr,
    _process: Process,
}

impl RedisServer {
    /// A Redis with Ratchet's limit on values.
    pub fn start(sandbox: &Sandbox) -> Self {
        Self::start_with(sandbox, 0, "--proto-max-bulk-len 4194304")
    }

    /// Each server in a sandbox has a `number` of its own, below 10. In `arguments`, `PORT` stands for
    /// its port. The variable `REDIS_SERVER` can name another program, such as Valkey's.
    pub fn start_with(sandbox: &Sandbox, number: u64, arguments: &str) -> Self {
        let program = std::env::var_os("REDIS_SERVER").unwrap_or("redis-server".into());
        let (address, mut command) = (sandbox.ports.redis(30 + number), deaf(program));
        let port = address.port().to_string();
        command.args(arguments.replace("PORT", &port).split_whitespace());
        command.args(["--bind", "127.0.0.1", "--save", ""]);
        if !arguments.contains("--port") {
            command.args(["--port", &port]);
        }
        let output = sandbox.path(&format!("redis-{number}"));
        let _process = Process::spawn(command.current_dir(sandbox.path("")), &output);
        wait_until("Redis listens", || RedisConnection::try_open(address).is_ok());
        Self { address, _process }
    }

    pub fn connect(&self) -> RedisConnection {
        RedisConnection::try_open(self.address).unwrap()
    }
}
