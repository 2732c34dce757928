//! What the commands that run scripts need from an interpreter and from the node.
//!
//! A script is one more function over a view. It can run for seconds, so it is always long work, and it
//! reaches the view only through a [`Host`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Miss, Reply};
use crate::cad::Address;

/// The text of a script or a library. Any `#!` line has been blanked, so line numbers still hold.
pub struct Code {
    /// The SHA-1 of the original text, in lowercase hex.
    pub sha: String,
    pub text: Bytes,
}

pub struct Invocation<'a> {
    pub keys: &'a [Bytes],
    pub arguments: &'a [Bytes],
    /// For `math.random`.
    pub seed: u64,
}

/// A function that a library has registered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registered {
    pub name: String,
    pub description: Option<Bytes>,
    pub flags: Vec<String>,
}

/// Why a script was stopped. Nothing that it did counts.
#[derive(Debug)]
pub enum Stop {
    OutOfTime,
    OutOfMemory,
    TooDeep,
    Killed,
    ReplyTooLarge,
    Host(Miss),
}

#[derive(Clone)]
pub struct Limits {
    pub time: Duration,
    /// Set by `SCRIPT KILL`.
    pub killed: Arc<AtomicBool>,
}

/// All that a script can reach outside its interpreter.
pub trait Host {
    /// Runs one command, whose words are never empty. A command that is refused gives an error reply.
    fn call(&mut self, words: Vec<Bytes>) -> Result<Reply, Miss>;

    /// Whether the script has the right to run this command.
    fn may_run(&mut self, words: &[Bytes]) -> Result<bool, Reply>;

    /// `level` runs from 0 for debugging to 3 for a warning.
    fn log(&mut self, level: u8, text: &[u8]);
}

/// A script's own error is a reply like any other, and keeps the writes before it.
pub trait Interpreter: Send + Sync {
    fn compile(&self, script: &Code) -> Result<(), Reply>;

    fn run(
        &self,
        script: &Code,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop>;

    /// Runs a library's body, and lists the functions that it registers.
    fn load(&self, library: &Code) -> Result<Vec<Registered>, Reply>;

    fn call(
        &self,
        library: &Code,
        function: &str,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop>;
}

/// The node's side of running scripts.
pub trait Scripting: Send + Sync {
    fn interpreter(&self) -> &dyn Interpreter;

    /// Keeps a script in this node's memory for a while, for a client that may not store it.
    fn remember(&self, address: Address, text: Bytes);

    fn recall(&self, address: &Address) -> Option<Bytes>;

    fn log(&self, level: u8, text: &[u8]);
}

pub fn sha1_hex(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}
