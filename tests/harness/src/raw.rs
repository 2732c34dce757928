//! HTTP by hand, for tests of *when* a reply comes: before the body is sent, or after a fault.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use ureq::http::{HeaderMap, HeaderName};

use super::{PATIENCE, Reply};

pub struct RawConnection(BufReader<TcpStream>);

impl RawConnection {
    /// Sends the head of a request. The kernel takes it even if the node is paused.
    pub fn begin(address: SocketAddr, method: &str, path: &str, headers: &[(&str, &str)]) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        let mut head = format!("{method} {path} HTTP/1.1\r\nHost: {address}\r\n");
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
        }
        let mut connection = Self(BufReader::new(stream));
        connection.send(head + "\r\n");
        connection
    }

    pub fn get(address: SocketAddr, target: &str) -> Self {
        Self::begin(address, "GET", &format!("/v1/kv/{target}"), &[])
    }

    pub fn put(address: SocketAddr, target: &str, value: &str) -> Self {
        let headers = [("Content-Length", &*value.len().to_string())];
        let mut connection = Self::begin(address, "PUT", &format!("/v1/kv/{target}"), &headers);
        connection.send(value);
        connection
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Ends our half of the stream, as a client that dies does.
    pub fn hang_up(&mut self) {
        let stream = self.0.get_ref();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
    }

    /// Returns once the node has closed its half.
    pub fn wait_for_close(mut self) {
        self.0.read_to_end(&mut Vec::new()).unwrap();
    }

    /// The next reply, `100 Continue` included.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let status_line = self.line();
        let status = status_line.split(' ').nth(1).expect("a status line");
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().split_once(':') {
            let name: HeaderName = name.parse().unwrap();
            headers.append(name, value.trim().parse().unwrap());
        }
        let length = headers.get("content-length");
        let length = length.map_or(0, |length| length.to_str().unwrap().parse().unwrap());
        let mut body = vec![0; length];
        self.0.read_exact(&mut body).unwrap();
        Reply { status: status.parse().unwrap(), headers, body }
    }

    #[track_caller]
    fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).expect("a reply");
        line
    }
}
