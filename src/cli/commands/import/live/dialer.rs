//! Opens sockets to the source, with or without TLS, and puts their failures into words.

use std::fmt::Display;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use tokio::runtime::Runtime;

use super::url::Url;
use super::{DEFAULT_TIMEOUT, Options};
use crate::cli::commands::failure::Code;
use crate::cli::commands::{Failure, Outcome};
use crate::client::{system_authorities, tls_trusting};
use crate::support::{address, dial, tls};

/// Blocks, for no longer than `--source-timeout` at a time.
pub trait Socket: Read + Write {}

impl<T: Read + Write> Socket for T {}

pub struct Dialer<'a> {
    pub url: &'a Url,
    tls: Option<Arc<ClientConfig>>,
    timeout: Duration,
    runtime: &'a Runtime,
}

impl<'a> Dialer<'a> {
    pub fn new(url: &'a Url, options: &Options, runtime: &'a Runtime) -> Outcome<Self> {
        if !url.has_tls && (options.source_ca_file.is_some() || options.source_cert_file.is_some())
        {
            return Err(Failure::input("certificates are for TLS, so use rediss://"));
        }
        let tls = url.has_tls.then(|| tls_config(options)).transpose().map_err(Failure::input)?;
        let timeout = options.source_timeout.unwrap_or(DEFAULT_TIMEOUT);
        Ok(Self { url, tls: tls.map(Arc::new), timeout, runtime })
    }

    pub fn dial(&self) -> io::Result<Box<dyn Socket>> {
        let address = &self.url.address;
        let connect = async { dial::connect(&dial::resolve(address).await?, self.timeout).await };
        let socket = self.runtime.block_on(connect)?.into_std()?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(self.timeout))?;
        socket.set_write_timeout(Some(self.timeout))?;
        let Some(config) = self.tls.clone() else { return Ok(Box::new(socket)) };
        let name = ServerName::try_from(address::host(address).to_owned());
        let session = ClientConnection::new(config, name.map_err(io::Error::other)?);
        let mut stream = StreamOwned::new(session.map_err(io::Error::other)?, socket);
        stream.conn.complete_io(&mut stream.sock)?;
        Ok(Box::new(stream))
    }

    /// A failure that will recur until the user changes something. `complaint` follows the URL.
    pub fn unusable(&self, complaint: impl Display) -> Failure {
        Failure::input(format!("{} {complaint}", self.url))
    }

    /// A failure that may pass. `complaint` follows the URL.
    pub fn unavailable(&self, complaint: impl Display) -> Failure {
        Failure::Explained(Code::NotDone, format!("{} {complaint}", self.url))
    }

    pub fn explain(&self, error: &io::Error) -> Failure {
        if let Some(error) = error.get_ref().and_then(|it| it.downcast_ref::<rustls::Error>()) {
            let remedy = match error {
                rustls::Error::InvalidCertificate(_) => {
                    "check the host's name, and name its authority with --source-ca-file"
                }
                rustls::Error::AlertReceived(_) => {
                    "if it wants a certificate, see --source-cert-file and --source-key-file"
                }
                _ => "if that port has no TLS, use redis://",
            };
            return self.unusable(format_args!("failed at TLS: {error}; {remedy}"));
        }
        self.unavailable(match error.kind() {
            ErrorKind::WouldBlock => {
                format!("was silent for {} (--source-timeout)", format_duration(self.timeout))
            }
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                "closed the connection".into()
            }
            _ => format!("cannot be reached: {error}"),
        })
    }
}

fn tls_config(options: &Options) -> Result<ClientConfig, String> {
    let roots = options.source_ca_file.as_deref().map(tls::roots).transpose()?;
    let builder = tls_trusting(roots.unwrap_or_else(system_authorities));
    let (Some(certificate), Some(key)) = (&options.source_cert_file, &options.source_key_file)
    else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = read_all::<CertificateDer>(certificate, "certificate")?;
    let secret = read_all::<PrivateKeyDer>(key, "unencrypted private key")?.remove(0);
    let config = builder.with_client_auth_cert(chain, secret);
    config.map_err(|error| format!("cannot use {certificate:?} with {key:?}: {error}"))
}

/// The items of one type in a PEM file, of which there is at least one.
fn read_all<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, String> {
    let items: Result<Vec<_>, _> = T::pem_slice_iter(tls::read_pem(path)?.as_bytes()).collect();
    items.ok().filter(|it| !it.is_empty()).ok_or_else(|| format!("{path:?} has no {what} in PEM"))
}
