//! A client for Ratchet's HTTP interface, which the null server imitates.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::Connection;
use crate::workload::Key;

pub struct HttpConnection {
    sender: SendRequest<Full<Bytes>>,
    host: HeaderValue,
}

impl HttpConnection {
    pub async fn get(&mut self, path: String) -> Result<Bytes> {
        self.request(Method::GET, path, Bytes::new()).await
    }

    async fn request(&mut self, method: Method, path: String, body: Bytes) -> Result<Bytes> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(HOST, self.host.clone())
            .body(Full::new(body))?;
        self.sender.ready().await?;
        let response = self.sender.send_request(request).await?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        ensure!(status == StatusCode::OK, "{status}: {}", String::from_utf8_lossy(&body).trim());
        Ok(body)
    }
}

impl Connection for HttpConnection {
    async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        // Its failures surface in the sender, and it ends when the sender is dropped.
        tokio::spawn(connection);
        Ok(Self { sender, host: address.to_string().try_into()? })
    }

    async fn read(&mut self, key: Key) -> Result<usize> {
        Ok(self.get(path(key)).await?.len())
    }

    async fn write(&mut self, key: Key, value: Bytes) -> Result<()> {
        self.request(Method::PUT, path(key), value).await?;
        Ok(())
    }
}

fn path(key: Key) -> String {
    format!("/v1/kv/{key}")
}
