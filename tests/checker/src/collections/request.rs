//! One request to a collection, and its spelling as a Redis command.

use std::time::Duration;
use std::{fmt, slice};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Queue,
    Set,
    SortedSet,
}

impl Shape {
    pub const ALL: [Self; 3] = [Self::Queue, Self::Set, Self::SortedSet];
}

/// In the sorted set, it is also the score.
pub type Element = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Add(Element),
    Pop,
    /// Waits for an element for this long. Sets have no such command.
    BlockingPop(Duration),
    Look,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// An add that is not yet durable can be lost until somebody sees it.
    Added {
        is_durable: bool,
    },
    Took(Element),
    /// All the elements, in order. A pop that finds nothing has seen none.
    Saw(Vec<Element>),
    NotDone,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub node: u64,
    pub start: Duration,
    pub end: Duration,
    pub shape: Shape,
    pub question: Question,
    pub answer: Answer,
}

impl Request {
    pub fn command(&self) -> Vec<String> {
        let (key, [add, pop, blocking_pop, look], range) = match self.shape {
            Shape::Queue => ("queue", ["RPUSH", "LPOP", "BLPOP", "LRANGE"], &["0", "-1"][..]),
            Shape::Set => ("set", ["SADD", "SPOP", "SPOP", "SMEMBERS"], &[][..]),
            Shape::SortedSet => {
                ("zset", ["ZADD", "ZPOPMIN", "BZPOPMIN", "ZRANGE"], &["0", "-1"][..])
            }
        };
        let (name, rest) = match self.question {
            Question::Add(it) if self.shape == Shape::SortedSet => {
                (add, vec![it.to_string(), member(it)])
            }
            Question::Add(it) => (add, vec![member(it)]),
            Question::Pop => (pop, Vec::new()),
            Question::BlockingPop(timeout) => {
                (blocking_pop, vec![timeout.as_secs_f64().to_string()])
            }
            Question::Look => (look, range.iter().map(|&it| it.into()).collect()),
        };
        [name.into(), key.into()].into_iter().chain(rest).collect()
    }

    /// What a reply means that is no error, and has these strings in it.
    pub fn answer_of<'a>(
        &self,
        strings: impl Iterator<Item = &'a [u8]>,
        is_durable: bool,
    ) -> Answer {
        let mut elements = strings.filter_map(element_in);
        match self.question {
            Question::Add(_) => Answer::Added { is_durable },
            Question::Look => Answer::Saw(elements.collect()),
            _ => elements.next().map_or(Answer::Saw(Vec::new()), Answer::Took),
        }
    }

    pub(super) fn shown(&self) -> &[Element] {
        match (&self.question, &self.answer) {
            (Question::Add(element), Answer::Added { is_durable: true })
            | (_, Answer::Took(element)) => slice::from_ref(element),
            (_, Answer::Saw(all)) => all,
            _ => &[],
        }
    }

    pub(super) fn is_pop_in_doubt(&self) -> bool {
        matches!(self.question, Question::Pop | Question::BlockingPop(_))
            && self.answer == Answer::Unknown
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, start, end, shape, question, answer } = self;
        write!(f, "{start:?} to {end:?}, node {node}: {shape:?} {question:?} -> {answer:?}")
    }
}

/// An element's text. It is long, so that a dozen elements outgrow a single record.
pub fn member(element: Element) -> String {
    format!("e{element}{}", ".".repeat((element % 5 * 150) as usize))
}

/// `None` for the other strings of a reply: keys and scores. Panics if the element is damaged.
pub fn element_in(text: &[u8]) -> Option<Element> {
    let digits = String::from_utf8_lossy(text.strip_prefix(b"e")?);
    let element =
        digits.trim_end_matches('.').parse().ok().filter(|&it| member(it).as_bytes() == text);
    Some(element.unwrap_or_else(|| panic!("nobody wrote {}", text.escape_ascii())))
}
