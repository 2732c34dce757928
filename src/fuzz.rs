//! Feeds arbitrary bytes to all that reads outside input. Each function panics if it finds a fault.

use bytes::BytesMut;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::cad::Message;
use crate::cli::commands::import;
use crate::cli::flags;
use crate::client::EventParser;
use crate::http::arguments::Arguments;
use crate::http::{routes, transaction};
use crate::node::{causal, cluster_id, messages as forward};
use crate::peer::{frame, greeting, handshake};
use crate::raft::messages;
use crate::support::codec;
use crate::types::Index;
use crate::{resp, script, store};

/// Takes the input both as a stream of frames and, to get past the checksum, as one's body.
pub fn peer_frames(input: &[u8]) {
    let mut stream = BytesMut::from(input);
    while let Ok(Some(_)) = frame::take::<(u64, messages::Request)>(&mut stream, 1 << 20) {}

    if let Some(request) = codec::check::<messages::Request>(input) {
        let _ = request.check(1);
    }
    if let Some(part) = codec::check::<messages::SnapshotPart>(input) {
        let _ = part.check(1);
    }
    codec::check::<messages::Reply>(input);
    codec::check::<handshake::Hello>(input);
    let _ = greeting::Greeting::parse(&String::from_utf8_lossy(input));
    codec::check::<cluster_id::Request>(input);
    codec::check::<Message>(input);
    codec::check::<forward::Request>(input);
    codec::check::<forward::Reply>(input);
    codec::check::<causal::peers::Request>(input);
    codec::check::<causal::peers::Reply>(input);
    codec::check::<store::Entry>(input);
    codec::check::<Vec<crate::data::messages::Message>>(input);
}

pub fn parsers(input: &[u8]) {
    script::fuzz_decoders(input);
    let text = &*String::from_utf8_lossy(input);
    let headers = hyper::HeaderMap::new();
    let parameters = routes::ROUTES[0].parameters;
    let key = |path| Arguments::parse(parameters, path, None, &headers)?.key();
    if let Ok(parsed) = key(text) {
        let respelt = percent_encode(parsed.as_bytes(), NON_ALPHANUMERIC).to_string();
        assert_eq!(
            Arguments::parse(parameters, &respelt, None, &headers).unwrap().key(),
            Ok(parsed)
        );
    }
    for route in &routes::ROUTES {
        if let Ok(arguments) = Arguments::parse(route.parameters, "", Some(text), &headers) {
            let _ = (arguments.durability(), arguments.consistency());
        }
    }
    let _ = transaction::parse(input);
    let _ = import::read(input, &mut |_| Ok(()));
    for format in [1, 2] {
        let backup = [&b"RATCHET BACKUP\n\0\0\0"[..], &[format], input].concat();
        let _ = store::backup::Reader::default().feed(&backup);
    }
    let (mut parser, mut commands) = (resp::request::Parser::default(), BytesMut::from(input));
    while let Ok(Some(_)) = parser.next(&mut commands, true) {}
    let _ = EventParser::default().feed(input);
    if let Ok(index) = text.parse::<Index>() {
        assert_eq!(index.to_string().parse(), Ok(index));
    }
    if let Ok(peers) = flags::peers(text) {
        let respelt: Vec<_> = peers.iter().map(|(id, address)| format!("{id}={address}")).collect();
        assert_eq!(flags::peers(&respelt.join(",")), Ok(peers));
    }
    let _ = (flags::duration(text), flags::size(text));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed(target: fn(&[u8]), words: &[&[u8]]) {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let input = (0..random.usize(..16)).flat_map(|_| *random.choice(words).unwrap());
            target(&input.copied().collect::<Vec<_>>());
        }
    }

    #[test]
    fn peer_frames_withstand_seeded_input() {
        feed(peer_frames, &[&[0], &[0], &[1], &[1], &[2], &[3], &[251], &[253], &[255; 8]]);
    }

    #[test]
    fn parsers_withstand_seeded_input() {
        let words = "% 2 F - = & , : 1= a:1 é after= durability= disk ms KiB 99999999999 . [ ]";
        feed(parsers, &words.split(' ').map(str::as_bytes).collect::<Vec<_>>());
    }
}
