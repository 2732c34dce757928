//! A connection up to the point where frames flow: TCP, any TLS, and the protocol's version.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::time::Duration;

use rustls::pki_types::ServerName;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::socket::Socket;
use super::{Error, Peers, frame};
use crate::support::{address, dial, tls};

const MAGIC: &[u8; 8] = b"RATCHET\0";
const PROTOCOL_VERSION: u32 = 1;
const SLOW_LOOKUP: Duration = Duration::from_secs(2);
const CONNECT_LIMIT: Duration = Duration::from_secs(3);
const MIXED_TLS: &str = "give --peer-ca to every node, or to none";

type Source = Box<dyn AsyncRead + Send + Unpin>;
type Sink = Box<dyn AsyncWrite + Send + Unpin>;

pub struct Wire {
    pub reader: frame::Reader<Source>,
    pub writer: Sink,
}

impl Peers {
    /// Opens a TCP connection. The lookup may take far longer than a handshake may.
    pub(super) async fn reach(&self, address: &str) -> io::Result<TcpStream> {
        let mut lookup = pin!(dial::resolve(address));
        let resolved = match timeout(SLOW_LOOKUP, &mut lookup).await {
            Ok(outcome) => outcome?,
            Err(_) => {
                let host = address::host(address);
                self.complain(format!("the lookup of {host} is slow; check the nameservers"));
                lookup.await?
            }
        };
        if let Some(trouble) = &resolved.trouble {
            self.complain(format!("{trouble}; going by its last known addresses"));
        }
        dial::connect(&resolved, CONNECT_LIMIT).await
    }

    /// The calling end of a connection to `address`.
    pub(super) async fn initiate(&self, stream: TcpStream, address: &str) -> Result<Wire, Error> {
        let Some(tls) = &self.tls else { return Wire::over(stream).await };
        let name = ServerName::try_from(address::host(address).to_owned());
        let name = name.map_err(|_| Error::Refused("no certificate can name that host".into()))?;
        Wire::over(tls.get().connector.connect(name, stream).await.map_err(explain)?).await
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> Result<Wire, Error> {
        stream.set_nodelay(true)?;
        let stream = Socket::new(stream);
        let Some(tls) = &self.tls else { return Wire::over(stream).await };
        Wire::over(tls.get().acceptor.accept(stream).await.map_err(explain)?).await
    }
}

impl Wire {
    async fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Result<Self, Error> {
        let (source, sink) = tokio::io::split(stream);
        Self::open(Box::new(source), Box::new(sink)).await
    }

    async fn open(mut source: Source, mut sink: Sink) -> Result<Self, Error> {
        sink.write_all(&[&MAGIC[..], &PROTOCOL_VERSION.to_be_bytes()].concat()).await?;
        sink.flush().await?;
        // In TLS 1.3, this is when a caller hears that its certificate was refused.
        let mut magic = [source.read_u8().await.map_err(explain)?; MAGIC.len()];
        if tls::starts_a_record(magic[0]) {
            return Err(Error::Refused(format!("it uses TLS; {MIXED_TLS}")));
        }
        source.read_exact(&mut magic[1..]).await?;
        if magic != *MAGIC {
            return Err(Error::Refused("it does not speak Ratchet's peer protocol; nodes talk on --peer-listen, and clients on --listen".into()));
        }
        let version = source.read_u32().await?;
        if version != PROTOCOL_VERSION {
            return Err(Error::Refused(format!(
                "it speaks peer protocol version {version}, and this release only version \
                 {PROTOCOL_VERSION}; upgrade the older node"
            )));
        }
        Ok(Self { reader: frame::Reader::new(source), writer: sink })
    }

    pub async fn say(&mut self, record: &impl Serialize) -> io::Result<()> {
        let mut bytes = Vec::new();
        frame::append(record, &mut bytes);
        self.writer.write_all(&bytes).await?;
        self.writer.flush().await
    }
}

/// Tells a refusal by TLS from a broken connection.
fn explain(error: io::Error) -> Error {
    let cause = error.get_ref().and_then(|it| it.downcast_ref::<rustls::Error>());
    match cause.filter(|_| error.kind() == ErrorKind::InvalidData) {
        Some(rustls::Error::InvalidMessage(_)) => {
            Error::Refused(format!("it does not use TLS; {MIXED_TLS}"))
        }
        Some(cause) if let Some(defect) = tls::Defect::behind(cause) => {
            Error::Refused(format!("TLS failed: its certificate {defect}"))
        }
        Some(cause) => {
            // It may quote the other end's certificate.
            let cause = cause.to_string().replace(char::is_control, " ");
            Error::Refused(format!(
                "TLS failed: {cause:.300}; check --peer-ca and the certificates"
            ))
        }
        None => error.into(),
    }
}
