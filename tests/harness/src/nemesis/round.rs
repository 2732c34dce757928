//! One cluster's life under faults: the loads that it carries, and the checks of what they saw.

use std::fmt;

use fastrand::Rng;
use ratchet_checker::{Action, Guarantee, Operation, Seen, Violation};

use super::{Fault, Nemesis};
use crate::background::{with_collections, with_data_set, with_deadlines};
use crate::workload::FIRST_STRONG_KEY;
use crate::{Applications, Builder, Cluster, Workload, padding};

/// Every round has the [`Workload`]. The rest is extra.
#[derive(Clone, Copy, Default)]
pub struct Round {
    pub seed: u64,
    /// Gives each node a [`Disk`](crate::Disk).
    pub disks: bool,
    /// Adds the [`Applications`]. Their last watch needs the whole log, so there are no snapshots,
    /// and no room for large values.
    pub applications: bool,
    /// Makes some of the workload's values large.
    pub large_values: bool,
    /// Adds clients of a queue, a set and a sorted set.
    pub collections: bool,
    pub data_set_keys: u64,
    pub deadlines_per_second: u64,
}

/// Of a round in which no check failed.
pub struct Outcome {
    pub history: Vec<Operation>,
    pub served_to_applications: usize,
    /// Of the applications' keys.
    pub expired: u64,
    pub large_values_read: u64,
    pub elements_popped: u64,
    pub data_set_reads: u64,
    pub deadlines_met: u64,
}

impl Outcome {
    pub fn served(&self) -> usize {
        self.history.iter().filter(|operation| operation.succeeded()).count()
    }
}

impl Round {
    /// Five nodes that know each other by name, with a tail worth losing.
    pub fn cluster(self) -> Builder {
        let mut builder = Cluster::of(5).redis().named().flag("--flush-interval", "50ms");
        builder = builder.flag("--request-timeout", "1s");
        builder = builder.flag("--log-retention", if self.applications { "1GiB" } else { "8KiB" });
        if self.data_set_keys > 0 {
            // So that most reads of it go to the disk.
            builder = builder.flag("--cache-size", "4MiB");
        }
        if self.disks { builder.disks() } else { builder }
    }

    /// Filling a disk takes writes that a whole log has no room for.
    pub fn allows(self, fault: Fault) -> bool {
        (self.disks || !fault.needs_disks()) && !(self.applications && fault == Fault::FullDisk)
    }

    /// Inflicts the faults one after another, and panics if the clients saw anything wrong.
    pub fn play(self, cluster: &Cluster, faults: impl Iterator<Item = Fault>) -> Outcome {
        let seed = self.collections.then_some(self.seed);
        let workload = || with_collections(cluster, seed, || self.torment(cluster, faults));
        let deadlines = || with_deadlines(cluster, self.deadlines_per_second, workload);
        let loads = || with_data_set(cluster, self.data_set_keys, deadlines);
        let ((((history, elements_popped), deadlines_met), data_set_reads), record) =
            if self.applications {
                let (seen, record) = Applications::record(cluster, self.seed, loads);
                (seen, Some(record))
            } else {
                (loads(), None)
            };
        judge(&history).unwrap();
        let is_large_read = |operation: &&Operation| {
            let Action::Read { outcome: Seen::Value(value, _), .. } = operation.action else {
                return false;
            };
            self.large_values && padding::is_large(value)
        };
        Outcome {
            served_to_applications: record.as_ref().map_or(0, |record| record.served()),
            expired: record.map_or(0, |record| record.judge().unwrap()),
            large_values_read: history.iter().filter(is_large_read).count() as u64,
            elements_popped,
            data_set_reads,
            deadlines_met,
            history,
        }
    }

    fn torment(self, cluster: &Cluster, faults: impl Iterator<Item = Fault>) -> Vec<Operation> {
        Workload::record_padded(cluster, self.seed, self.large_values, |workload| {
            let random = Rng::with_seed(self.seed);
            let mut nemesis = Nemesis { cluster, workload, random, empty_directories: 0 };
            for fault in faults {
                nemesis.linger();
                nemesis.inflict(fault);
                cluster.start_all();
                workload.assert_served_by(&cluster.started());
                if self.large_values {
                    workload.assert_large_value_served_by(&cluster.started());
                }
            }
        })
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let loads = [
            (self.applications, "the whole interface"),
            (self.large_values, "large values"),
            (self.collections, "collections"),
            (self.data_set_keys > 0, "a large data set"),
            (self.deadlines_per_second > 0, "many deadlines"),
        ];
        write!(f, "seed {}", self.seed)?;
        loads
            .iter()
            .filter(|(is_present, _)| *is_present)
            .try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}

pub fn judge(history: &[Operation]) -> Result<(), Violation> {
    ratchet_checker::check(history)?;
    let strong: Vec<_> = history.iter().copied().filter(|it| it.key >= FIRST_STRONG_KEY).collect();
    ratchet_checker::check_linearizable(&strong)
}

/// Key by key, since the checker stops at the first violation, and such reads also break G1 and G4.
pub fn eventual_reads_went_backward(history: &[Operation]) -> bool {
    (0..FIRST_STRONG_KEY).any(|key| {
        let of_key = history.iter().filter(|operation| operation.key == key);
        let history: Vec<_> = of_key.map(|operation| operation.as_if_monotonic()).collect();
        ratchet_checker::check(&history).is_err_and(|it| it.guarantee == Guarantee::G2)
    })
}
