//! `disk` writes with `linearizable` reads, checked key by key as a register. This search looks
//! only at values and times, so it holds even if the store's indexes were wrong.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action as Event, History};
use todc_utils::specifications::Specification;

use crate::{Action, Consistency, Durability, Guarantee, Operation, Seen, Violation, Written};

/// The search is exponential in the operations that overlap, and must not eat the machine.
const MAX_STEPS: u32 = 1_000_000;

thread_local!(static STEPS: Cell<u32> = const { Cell::new(0) });

struct Register;

impl Specification for Register {
    type State = Option<u64>;
    type Operation = Action;

    fn init() -> Option<u64> {
        None
    }

    fn apply(action: &Action, state: &Option<u64>) -> (bool, Option<u64>) {
        assert!(
            STEPS.replace(STEPS.get() + 1) < MAX_STEPS,
            "too many operations overlap to search"
        );
        match *action {
            Action::Write { value, .. } => (true, value),
            Action::Read { outcome: Seen::Value(value, _), .. } => (*state == Some(value), *state),
            Action::Read { .. } => (state.is_none(), *state),
        }
    }
}

pub fn check(history: &[Operation]) -> Result<(), Violation> {
    let (mut keys, mut weak_keys) = (BTreeMap::<u32, Vec<&Operation>>::new(), BTreeSet::new());
    for operation in history {
        match operation.action {
            Action::Write { outcome: Written::Refused, .. } => {}
            Action::Write { durability: Durability::Disk, .. }
            | Action::Read {
                consistency: Consistency::Linearizable,
                outcome: Seen::Value(..) | Seen::NotFound,
                ..
            } => keys.entry(operation.key).or_default().push(operation),
            Action::Write { .. } => drop(weak_keys.insert(operation.key)),
            Action::Read { .. } => {}
        }
    }
    for (_, mut operations) in keys.into_iter().filter(|(key, _)| !weak_keys.contains(key)) {
        // A write in doubt that no read needs may as well never have happened.
        let read = values_read(&operations);
        operations.retain(|it| it.succeeded() || written(it).is_some_and(|it| read.contains(&it)));
        if !is_linearizable(&operations) {
            let what = "no order of these operations respects their times";
            return Err(Violation::new(Guarantee::Linearizability, what, &shrink(operations)));
        }
    }
    Ok(())
}

fn written(operation: &Operation) -> Option<Option<u64>> {
    match operation.action {
        Action::Write { value, .. } => Some(value),
        Action::Read { .. } => None,
    }
}

fn values_read(operations: &[&Operation]) -> BTreeSet<Option<u64>> {
    let read = |operation: &&Operation| match operation.action {
        Action::Read { outcome: Seen::Value(value, _), .. } => Some(Some(value)),
        Action::Read { .. } => Some(None),
        Action::Write { .. } => None,
    };
    operations.iter().filter_map(read).collect()
}

/// A put in doubt has happened by the time that a read returns its value.
fn seen_by(write: &Operation, operations: &[&Operation]) -> Duration {
    let returns_it = |read: &&&Operation| {
        matches!(read.action, Action::Read { outcome: Seen::Value(value, _), .. }
            if written(write) == Some(Some(value)))
    };
    let ends = operations.iter().filter(returns_it).map(|read| read.end.max(write.start));
    ends.min().unwrap_or(Duration::MAX)
}

fn is_linearizable(operations: &[&Operation]) -> bool {
    STEPS.set(0);
    let mut moments = Vec::new();
    for (at, operation) in operations.iter().enumerate() {
        let end =
            if operation.succeeded() { operation.end } else { seen_by(operation, operations) };
        moments.extend([(operation.start, false, at), (end, true, at)]);
    }
    moments.sort_unstable();
    let events = moments.into_iter().map(|(_, is_end, at)| {
        let action = operations[at].action;
        (at, if is_end { Event::Response(action) } else { Event::Call(action) })
    });
    operations.is_empty()
        || WGLChecker::<Register>::is_linearizable(History::from_actions(events.collect()))
}

/// Drops reads, and writes that no remaining read returns. That never makes a sound history wrong.
fn shrink(mut operations: Vec<&Operation>) -> Vec<&Operation> {
    let (mut span, mut shrunk) = (operations.len(), false);
    loop {
        for start in (0..operations.len()).step_by(span).rev() {
            let read = values_read(&operations);
            let stays = |at: usize, operation: &Operation| {
                !(start..start + span).contains(&at)
                    || written(operation).is_some_and(|value| read.contains(&value))
            };
            let rest = operations.iter().enumerate().filter(|(at, it)| stays(*at, it));
            let rest: Vec<_> = rest.map(|(_, &operation)| operation).collect();
            if rest.len() < operations.len() && !is_linearizable(&rest) {
                (operations, shrunk) = (rest, true);
            }
        }
        if !std::mem::take(&mut shrunk) && span == 1 {
            return operations;
        }
        span = span.div_ceil(2);
    }
}
