//! A client for Ratchet's HTTP interface, which the null server imitates.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::net::TcpStream;

use super::{Connection, Mode};
use crate::workload::Key;

pub struct HttpConnection {
    sender: SendRequest<Full<Bytes>>,
    host: HeaderValue,
    mode: Mode,
}

impl HttpConnection {
    pub async fn get(&mut self, path: String) -> Result<Option<Bytes>> {
        self.request(Method::GET, path, Bytes::new(), StatusCode::NOT_FOUND).await
    }

    /// Returns false if the node was too busy.
    pub async fn post(&mut self, path: &str, body: String) -> Result<bool> {
        let busy = StatusCode::SERVICE_UNAVAILABLE;
        Ok(self.request(Method::POST, path.into(), body.into(), busy).await?.is_some())
    }

    fn consistency(&self, joint: char) -> String {
        match self.mode {
            Mode::Default => String::new(),
            Mode::Weak | Mode::SyncAll => format!("{joint}consistency=eventual"),
            Mode::Strong => format!("{joint}consistency=linearizable"),
        }
    }

    /// Gives `None` for the status `none`.
    async fn request(
        &mut self,
        method: Method,
        path: String,
        body: Bytes,
        none: impl Into<Option<StatusCode>>,
    ) -> Result<Option<Bytes>> {
        let none = none.into();
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(HOST, self.host.clone())
            .body(Full::new(body))?;
        self.sender.ready().await?;
        let response = self.sender.send_request(request).await?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        match status {
            StatusCode::OK => Ok(Some(body)),
            _ if Some(status) == none => Ok(None),
            _ => bail!("{status}: {}", String::from_utf8_lossy(&body).trim()),
        }
    }
}

impl Connection for HttpConnection {
    async fn open(address: SocketAddr, mode: Mode) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        // Its failures surface in the sender, and it ends when the sender is dropped.
        tokio::spawn(connection);
        Ok(Self { sender, host: address.to_string().try_into()?, mode })
    }

    async fn read(&mut self, key: Key) -> Result<Option<usize>> {
        Ok(self
            .get(format!("/v1/kv/{key}{}", self.consistency('?')))
            .await?
            .map(|value| value.len()))
    }

    async fn write(&mut self, key: Key, value: Bytes) -> Result<()> {
        let query = match self.mode {
            Mode::Default | Mode::Weak => "",
            Mode::Strong | Mode::SyncAll => "?durability=disk",
        };
        self.request(Method::PUT, format!("/v1/kv/{key}{query}"), value, None).await.map(drop)
    }

    async fn scan(&mut self, start: Key, limit: usize) -> Result<usize> {
        #[derive(Deserialize)]
        struct Page {
            items: Vec<IgnoredAny>,
        }
        let body = self
            .get(format!("/v1/kv?start={start}&limit={limit}{}", self.consistency('&')))
            .await?;
        Ok(serde_json::from_slice::<Page>(&body.unwrap_or_default())?.items.len())
    }
}
