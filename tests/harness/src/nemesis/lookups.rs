//! Faults of the resolver. Each must cost nothing but the peers that it hides.

use std::time::Duration;

use super::{Nemesis, Node};

/// Longer than a node gives a handshake, as when the first nameserver is dead.
const SLOW: Duration = Duration::from_secs(4);
const FOREVER: Duration = Duration::from_secs(3600);

fn delay_lookups(nodes: &[&Node], delay: Duration) {
    nodes.iter().for_each(|node| node.shim().delay_lookups(delay));
}

impl Nemesis<'_> {
    /// A node that restarts knows no addresses, and must get back in all the same.
    pub(super) fn slow_lookups(&mut self, one: &Node, others: &[&Node]) {
        let all = self.cluster.started();
        delay_lookups(&all, SLOW);
        one.kill();
        one.start();
        self.workload.assert_served_by(others);
        self.endure(&[one]);
        delay_lookups(&all, Duration::ZERO);
    }

    /// The majority keeps dialling the nodes that are down, so its lookups pile up. It must find
    /// those nodes again at their last good addresses.
    pub(super) fn hanging_lookups(&mut self, minority: &[&Node], majority: &[&Node]) {
        delay_lookups(majority, FOREVER);
        minority.iter().for_each(|node| node.kill());
        self.endure(majority);
        self.cluster.start_all();
        self.endure(minority);
        delay_lookups(majority, Duration::ZERO);
    }

    /// A node that restarts meanwhile can dial nobody, and must keep trying.
    pub(super) fn failing_lookups(&mut self, one: &Node, others: &[&Node]) {
        let all = self.cluster.started();
        all.iter().for_each(|node| node.shim().fail_lookups(true));
        one.kill();
        one.start();
        self.endure(others);
        all.iter().for_each(|node| node.shim().fail_lookups(false));
    }
}
