//! Checks G1, G2 and G4 for a queue, a set and a sorted set, from the replies alone.
//!
//! Every element is added once, so it has one life: absent, present, and absent for good. A reply
//! *shows* some elements, and *rules out* others. A look at the whole collection rules out all that it
//! lacks, and a pop rules out those that would have come first. Once an element has been shown, only
//! a pop may be the reason that a later reply rules it out, and after that no reply may show it.
//!
//! A pop whose reply never came may have taken one element, at any time after it was sent.

mod generator;
mod request;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use generator::Generator;
pub use request::{Answer, Element, Question, Request, Shape, element_in, member};

use crate::Guarantee::{G1, G2, G4, Integrity};

pub type Violation = crate::Violation<Request>;

pub fn check(history: &[Request]) -> Result<(), Violation> {
    Shape::ALL.into_iter().try_for_each(|shape| {
        let mut requests: Vec<_> = history.iter().filter(|it| it.shape == shape).collect();
        requests.sort_by_key(|request| request.start);
        let lives = Lives::gather(shape, requests)?;
        lives.check_order()?;
        lives.check_own_writes()?;
        lives.check_departures()
    })
}

/// What the requests to one collection say about one element.
struct Life<'a> {
    added_by: &'a Request,
    /// In the order of their start.
    shown_by: Vec<&'a Request>,
    taken_by: Option<&'a Request>,
}

impl<'a> Life<'a> {
    fn first_sighting(&self) -> Option<&'a Request> {
        self.shown_by.iter().copied().min_by_key(|request| request.end)
    }
}

struct Lives<'a> {
    shape: Shape,
    /// In the order of their start.
    requests: Vec<&'a Request>,
    lives: BTreeMap<Element, Life<'a>>,
}

impl<'a> Lives<'a> {
    fn gather(shape: Shape, requests: Vec<&'a Request>) -> Result<Self, Violation> {
        let born = requests.iter().filter_map(|&added_by| match added_by.question {
            Question::Add(element) if added_by.answer != Answer::NotDone => {
                Some((element, Life { added_by, shown_by: Vec::new(), taken_by: None }))
            }
            _ => None,
        });
        let mut lives: BTreeMap<_, _> = born.collect();
        for &request in &requests {
            let shown = request.shown();
            if shown.iter().collect::<BTreeSet<_>>().len() < shown.len() {
                return Err(Violation::of(Integrity, "an element is there twice", &[request]));
            }
            for element in shown {
                let life = lives.get_mut(element).filter(|it| it.added_by.start <= request.end);
                let Some(life) = life else {
                    return Err(Violation::of(
                        Integrity,
                        format!("nobody added {element}"),
                        &[request],
                    ));
                };
                life.shown_by.push(request);
                if matches!(request.answer, Answer::Took(_))
                    && let Some(first) = life.taken_by.replace(request)
                {
                    return Err(Violation::of(
                        G1,
                        format!("{element} was popped twice"),
                        &[first, request],
                    ));
                }
            }
        }
        Ok(Self { shape, requests, lives })
    }

    /// Whether a pop is sure to take `one` before `other`, if both are there.
    fn precedes(&self, one: Element, other: Element) -> bool {
        match self.shape {
            Shape::Queue => {
                let seen = self.lives[&one].first_sighting();
                seen.is_some_and(|seen| seen.end < self.lives[&other].added_by.start)
            }
            Shape::Set => false,
            Shape::SortedSet => one < other,
        }
    }

    fn rules_out(&self, request: &Request, element: Element) -> bool {
        match &request.answer {
            Answer::Saw(all) => !all.contains(&element),
            Answer::Took(other) => self.precedes(element, *other),
            _ => false,
        }
    }

    fn starting_after(&self, time: Duration) -> impl Iterator<Item = &'a Request> {
        self.requests[self.requests.partition_point(|it| it.start <= time)..].iter().copied()
    }

    fn check_order(&self) -> Result<(), Violation> {
        // In a queue that is popped only at its head, an element's successor never changes.
        let mut successors = BTreeMap::new();
        for &request in &self.requests {
            for &[one, next] in request.shown().array_windows() {
                let (successor, first) = *successors.entry(one).or_insert((next, request));
                if self.precedes(next, one) || (self.shape == Shape::Queue && successor != next) {
                    let what = format!("{next} is out of place after {one}");
                    return Err(Violation::of(Integrity, what, &[first, request]));
                }
            }
        }
        Ok(())
    }

    /// An add that is shown in the end was not lost, so its node must have shown it from the start.
    fn check_own_writes(&self) -> Result<(), Violation> {
        for (&element, Life { added_by, shown_by, .. }) in &self.lives {
            let (Answer::Added { .. }, Some(&last)) = (&added_by.answer, shown_by.last()) else {
                continue;
            };
            let mut between =
                self.starting_after(added_by.end).take_while(|it| it.start < last.start);
            let misses = |it: &&Request| {
                let is_blind = matches!(&it.answer, Answer::Saw(all) if !all.contains(&element));
                is_blind && it.node == added_by.node && it.end < last.start
            };
            if let Some(blind) = between.find(misses) {
                let guarantee =
                    if shown_by.iter().any(|it| it.end < blind.start) { G2 } else { G4 };
                return Err(Violation::of(
                    guarantee,
                    format!("{element} was missed"),
                    &[added_by, blind, last],
                ));
            }
        }
        Ok(())
    }

    /// The first reply that rules an element out, of those that were asked for after it had been seen.
    fn first_absence(&self, element: Element, seen: &Request) -> Option<&'a Request> {
        let mut first: Option<&Request> = None;
        for request in self.starting_after(seen.end) {
            if first.is_some_and(|first| first.end <= request.start) {
                break;
            }
            if self.rules_out(request, element) && first.is_none_or(|it| request.end < it.end) {
                first = Some(request);
            }
        }
        first
    }

    fn check_departures(&self) -> Result<(), Violation> {
        let mut unexplained = Vec::new();
        for (&element, life) in &self.lives {
            let (Some(seen), Some(&last)) = (life.first_sighting(), life.shown_by.last()) else {
                continue;
            };
            let absence = self.first_absence(element, seen);
            for gone in life.taken_by.into_iter().chain(absence) {
                if gone.end < last.start {
                    return Err(Violation::of(
                        G2,
                        format!("{element} came back"),
                        &[seen, gone, last],
                    ));
                }
            }
            unexplained
                .extend(absence.filter(|_| life.taken_by.is_none()).map(|it| (element, seen, it)));
        }
        unexplained.sort_by_key(|(.., absence)| absence.end);
        let mut in_doubt = self.requests.iter().filter(|it| it.is_pop_in_doubt());
        for (element, seen, absence) in unexplained {
            if in_doubt.next().is_none_or(|pop| absence.end < pop.start) {
                return Err(Violation::of(G1, format!("{element} vanished"), &[seen, absence]));
            }
        }
        Ok(())
    }
}
