//! Random requests that fill and drain each collection by turns, so that its tree grows and shrinks,
//! and blocked clients often find it empty.

use std::time::Duration;

use fastrand::Rng;

use super::{Answer, Question, Request, Shape};

const FULL: usize = 20;
/// An element is a random number followed by this many bits of a counter, and fits a score exactly.
const COUNTER_BITS: u32 = 28;

pub struct Generator {
    random: Rng,
    longest_block: Duration,
    added: u64,
    is_draining: [bool; 3],
}

impl Generator {
    pub fn new(seed: u64, longest_block: Duration) -> Self {
        Self { random: Rng::with_seed(seed), longest_block, added: 0, is_draining: [false; 3] }
    }

    /// Its answer is unknown so far.
    pub fn request(&mut self, node: u64, now: Duration) -> Request {
        let shape = Shape::ALL[self.random.usize(..3)];
        let adds = if self.is_draining[shape as usize] { 1 } else { 5 };
        let question = match self.random.u8(..9) {
            6.. => Question::Look,
            turn if turn < adds => {
                self.added += 1;
                Question::Add(self.random.u64(..1 << 16) << COUNTER_BITS | self.added)
            }
            _ if shape == Shape::Set || self.random.bool() => Question::Pop,
            _ => Question::BlockingPop(self.longest_block / self.random.u32(1..4)),
        };
        Request { node, start: now, end: now, shape, question, answer: Answer::Unknown }
    }

    pub fn learn(&mut self, request: &Request) {
        let is_draining = &mut self.is_draining[request.shape as usize];
        match &request.answer {
            Answer::Saw(all) if all.len() >= FULL => *is_draining = true,
            Answer::Saw(all) if all.is_empty() => *is_draining = self.random.bool(),
            _ => {}
        }
    }
}
