//! Feeds arbitrary bytes to the decoders that scripts can call.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use crate::data::interpreter::{Code, Host, Interpreter, Invocation, Limits, sha1_hex};
use crate::data::{Miss, Reply};

/// The input's first line is also the format with which `struct` reads the rest.
const SCRIPT: &[u8] = br"
    local input = ARGV[1]
    local is_json, value = pcall(cjson.decode, input)
    if is_json then pcall(cjson.encode, value) end
    local is_msgpack, value = pcall(cmsgpack.unpack, input)
    if is_msgpack then pcall(cmsgpack.pack, value) end
    pcall(struct.unpack, string.match(input, '^([^\n]*)\n?(.*)'))
";

/// Panics if a decoder does anything but return a value or raise an ordinary error.
pub fn fuzz_decoders(bytes: &[u8]) {
    static ENGINE: LazyLock<Engine> = LazyLock::new(Engine::default);
    let script = Code { sha: sha1_hex(SCRIPT), text: Bytes::from_static(SCRIPT) };
    let arguments = [Bytes::copy_from_slice(bytes)];
    let invocation = Invocation { keys: &[], arguments: &arguments, seed: 0 };
    let limits = Limits { time: Duration::MAX, killed: Default::default() };
    assert_eq!(ENGINE.run(&script, invocation, limits, &mut NoHost).ok(), Some(Reply::Null));
}

struct NoHost;

impl Host for NoHost {
    fn call(&mut self, _: Vec<Bytes>) -> Result<Reply, Miss> {
        Ok(Reply::Null)
    }

    fn may_run(&mut self, _: &[Bytes]) -> Result<bool, Reply> {
        Ok(false)
    }

    fn log(&mut self, _: u8, _: &[u8]) {}
}
