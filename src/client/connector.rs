//! Endpoints' URLs, and the connections to them.

use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::Full;
use hyper::Uri;
use hyper::header::HeaderValue;
use hyper_rustls::HttpsConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::client::WantsClientCert;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use tokio::net::TcpStream;

use super::routing::Endpoints;
use super::{Bytes, Error};
use crate::support::dial;

const CONNECT_LIMIT: Duration = Duration::from_secs(1);
/// Well within a node's patience, so that it never closes a connection just as a write sets out.
const IDLE_LIMIT: Duration = Duration::from_secs(4);

pub type Http = hyper_util::client::legacy::Client<HttpsConnector<Connector>, Full<Bytes>>;

/// Opens a TCP connection, and has [`Endpoints::confirm_cluster`] check where the connection leads.
/// A connector with an empty `Weak` skips the check.
#[derive(Clone)]
pub struct Connector(Weak<Endpoints>);

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = Box<dyn std::error::Error + Send + Sync>;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let endpoints = self.0.upgrade();
        Box::pin(async move {
            let address = uri.authority().map_or("", |it| it.as_str());
            let stream = dial::connect(&dial::resolve(address).await?, CONNECT_LIMIT).await?;
            if let Some(endpoints) = endpoints {
                endpoints.confirm_cluster(address).await?;
            }
            Ok(TokioIo::new(stream))
        })
    }
}

#[derive(Clone, Default)]
pub struct Settings {
    /// As they were given.
    pub endpoints: Vec<String>,
    pub authorization: Option<HeaderValue>,
    pub authorities: Option<Arc<RootCertStore>>,
}

impl Settings {
    pub fn urls(&self) -> Result<Vec<String>, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::rejected("invalid_endpoint", "give at least one endpoint"));
        }
        let scheme = if self.authorities.is_some() { "https" } else { "http" };
        self.endpoints.iter().map(|endpoint| url(endpoint, scheme)).collect()
    }

    pub fn connect(&self, urls: &[String], confirming: Weak<Endpoints>) -> Http {
        let roots = match &self.authorities {
            Some(given) => given.clone(),
            None if urls.iter().any(|url| url.starts_with("https:")) => system_authorities(),
            None => RootCertStore::empty().into(),
        };
        let tls = tls_trusting(roots).with_no_client_auth();
        hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_LIMIT)
            .build(HttpsConnector::from((Connector(confirming), tls)))
    }
}

/// The settings of a TLS client, but for its own certificate.
pub fn tls_trusting(roots: Arc<RootCertStore>) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has ciphers for the default versions")
        .with_root_certificates(roots)
}

pub fn authorities(pem: &[u8]) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem) {
        roots.add(certificate.ok()?).ok()?;
    }
    Some(roots).filter(|roots| !roots.is_empty())
}

pub fn system_authorities() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    let load = || {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.into()
    };
    ROOTS.get_or_init(load).clone()
}

/// Puts a failure to connect into words, with a remedy, if TLS is at fault.
pub fn explain(cause: &str) -> String {
    if cause.contains("UnknownIssuer") || cause.contains("BadSignature") {
        format!("{cause}; give the client the cluster's CA, with --ca-file or `with_ca`")
    } else if cause.contains("CaUsedAsEndEntity") {
        "the node shows an authority's certificate, as `openssl req -x509` makes; give it one from \
         `ratchet certs`, or see docs/security.md"
            .into()
    } else if cause.contains("UnsupportedCertVersion") {
        "the server's certificate is of X.509 version 1, and cannot name a host; make one with \
         `ratchet certs`, or see docs/security.md"
            .into()
    } else if cause.to_lowercase().contains("expired") {
        format!("{cause}; renew the node's certificate, or check this machine's clock")
    } else if cause.contains("corrupt message") {
        format!("{cause}; that port has no TLS, so use http://")
    } else {
        cause.into()
    }
}

fn url(endpoint: &str, default_scheme: &str) -> Result<String, Error> {
    let trimmed = endpoint.trim().trim_end_matches('/');
    let (scheme, address) = trimmed.split_once("://").unwrap_or((default_scheme, trimmed));
    let url = format!("{scheme}://{address}");
    let is_address = |uri: Uri| {
        uri.authority().is_some_and(|it| it == address && it.port().is_some())
            && uri.host().is_some_and(|host| !host.is_empty() && address.starts_with(host))
    };
    if matches!(scheme, "http" | "https") && url.parse().is_ok_and(is_address) {
        return Ok(url);
    }
    let detail =
        format!("the endpoint {endpoint:?} is not HOST:PORT, with or without http:// or https://");
    Err(Error::rejected("invalid_endpoint", detail))
}
