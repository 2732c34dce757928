//! `HOST:PORT`, as operators give it and nodes pass it on.

use std::net::SocketAddr;

/// The longest name in the DNS, a colon and a port.
const MAX_BYTES: usize = 253 + 6;

/// What passes can stand in a log or a page as it is.
pub fn parse(text: &str) -> Result<String, String> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]%".contains(&byte);
    match text.rsplit_once(':') {
        _ if text.len() > MAX_BYTES => Err(format!("an address has at most {MAX_BYTES} bytes")),
        Some((host, port))
            if !host.is_empty() && host.bytes().all(plain) && port.parse::<u16>().is_ok() =>
        {
            Ok(text.to_owned())
        }
        _ => Err(format!("{text:?} is not HOST:PORT, such as 127.0.0.1:7401")),
    }
}

pub fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Without its port, or the brackets of an IPv6 address.
pub fn host(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}
