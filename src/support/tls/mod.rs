//! A node's certificates: for its clients, and for both ends of a connection between peers.

mod defects;
mod inspection;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub use self::defects::Defect;
use self::inspection::{Audience, Inspector};
use crate::support::metrics::METRICS;
use crate::support::reloading::Reloading;
use crate::support::text;

/// Room for a system's whole bundle of authorities.
const MAX_FILE_BYTES: u64 = 1 << 20;
const HANDSHAKE_RECORD: u8 = 22;
const ALERT_RECORD: u8 = 21;

/// The PEM files with which a node proves who it is.
#[derive(Clone)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Mutual {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

/// What those files hold.
struct Credentials {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    pub fn for_clients(self) -> Result<Reloading<TlsAcceptor>, String> {
        let paths = vec![self.certificate.clone(), self.key.clone()];
        let mut inspector = Inspector::of(self.certificate.clone());
        Reloading::open("certificate for clients", paths, move || {
            let own = self.read()?;
            let acceptor = own.acceptor(Arc::new(NoClientAuth)).map_err(|it| self.unfit(it))?;
            inspector.admit(&own.chain, Audience::Clients)?;
            publish_end("clients", inspection::ends(&own.chain).min());
            Ok(acceptor)
        })
    }

    pub fn for_peers(self, authority: PathBuf) -> Result<Reloading<Mutual>, String> {
        let paths = vec![self.certificate.clone(), self.key.clone(), authority.clone()];
        let mut inspector = Inspector::of(self.certificate.clone());
        Reloading::open("certificates for peers", paths, move || {
            let authorities = certificates(&authority)?;
            let (roots, own) = (trust(&authorities, &authority)?, self.read()?);
            let verifier = verifier(roots.clone())?;
            let acceptor = own.acceptor(verifier.clone()).map_err(|it| self.unfit(it))?;
            let connector = own.connector(roots).map_err(|it| self.unfit(it))?;
            inspector.admit(&own.chain, Audience::Peers(&*verifier))?;
            publish_end("peers", inspection::ends(&own.chain).min());
            // The latest, since the file holds an old authority too while that is being replaced.
            publish_end("peer_ca", inspection::ends(&authorities).max());
            Ok(Mutual { acceptor, connector })
        })
    }

    fn read(&self) -> Result<Credentials, String> {
        let chain = certificates(&self.certificate)?;
        // The parser's errors quote the file.
        let key = PrivateKeyDer::from_pem_slice(read_pem(&self.key)?.as_bytes()).map_err(|_| {
            format!(
                "{:?} has no unencrypted private key in PEM; if it has a passphrase, `openssl \
                 pkey` writes a copy without one",
                self.key
            )
        })?;
        Ok(Credentials { chain, key })
    }

    fn unfit(&self, error: rustls::Error) -> String {
        let Self { certificate, key } = self;
        if let Some(defect) = Defect::behind(&error) {
            return format!("the certificate {certificate:?} {defect}");
        }
        let cause = match error {
            rustls::Error::InconsistentKeys(_) => {
                "they are not a pair; the node's own certificate must be the first in its file"
                    .into()
            }
            error => error.to_string(),
        };
        format!("cannot use the certificate {certificate:?} with the key {key:?}: {cause}")
    }
}

impl Credentials {
    fn acceptor(&self, callers: Arc<dyn ClientCertVerifier>) -> Result<TlsAcceptor, rustls::Error> {
        let config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(callers)
            .with_single_cert(self.chain.clone(), self.key.clone_key())?;
        Ok(Arc::new(config).into())
    }

    fn connector(&self, roots: Arc<RootCertStore>) -> Result<TlsConnector, rustls::Error> {
        let config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(self.chain.clone(), self.key.clone_key())?;
        Ok(Arc::new(config).into())
    }
}

/// `end` counts from 1970. It is `None` if no date could be read, and then no older one may stand.
fn publish_end(certificate: &str, end: Option<Duration>) {
    let ends = &METRICS.certificate_expiry;
    match end {
        Some(end) => ends.with_label_values(&[certificate]).set(end.as_secs_f64()),
        None => drop(ends.remove_label_values(&[certificate])),
    }
}

pub fn read_pem(path: &Path) -> Result<String, String> {
    text::read_file(path, MAX_FILE_BYTES).map_err(|cause| match cause.contains("UTF-") {
        true => format!("{path:?} is not text; give it in PEM, to which openssl converts DER"),
        false => cause,
    })
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let parsed =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = parsed.ok().filter(|all| !all.is_empty());
    found.ok_or_else(|| format!("{path:?} has no certificate in PEM, or a damaged one"))
}

pub fn roots(path: &Path) -> Result<Arc<RootCertStore>, String> {
    trust(&certificates(path)?, path)
}

/// `path` is where the certificates came from.
fn trust(authorities: &[CertificateDer], path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for certificate in authorities {
        roots.add(certificate.clone()).map_err(|error| format!("cannot use {path:?}: {error}"))?;
    }
    Ok(Arc::new(roots))
}

/// Admits whoever has a certificate from one of these authorities.
pub fn verifier(roots: Arc<RootCertStore>) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let builder = WebPkiClientVerifier::builder_with_provider(roots, default_provider().into());
    builder.build().map_err(|error| error.to_string())
}

pub fn starts_a_record(byte: u8) -> bool {
    matches!(byte, HANDSHAKE_RECORD | ALERT_RECORD)
}

/// Whether the caller begins with TLS. One that does not can then be told so in its own protocol.
pub async fn is_offered(stream: &TcpStream) -> io::Result<bool> {
    let mut first = [0];
    match stream.peek(&mut first).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(starts_a_record(first[0])),
    }
}
