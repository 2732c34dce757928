//! A hyper server that stores nothing: it reads each request and sends a reply of the usual size.

use std::net::SocketAddr;

use anyhow::Result;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
pub async fn run(address: SocketAddr, value_size: usize) -> Result<()> {
    let value = Bytes::from(vec![b'x'; value_size]);
    let listener = TcpListener::bind(address).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let value = value.clone();
        let service = service_fn(move |request| answer(request, value.clone()));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(request: Request<Incoming>, value: Bytes) -> hyper::Result<Response<Full<Bytes>>> {
    if request.method() == Method::GET {
        return Ok(Response::new(Full::new(value)));
    }
    request.into_body().collect().await?;
    Ok(Response::new(Full::from(r#"{"index":"1-1"}"#)))
}
