//! A scan is a read of every key in its range, those that are missing included.

use ratchet_sim::cad::{KeyRange, NodeId, ReadStep, Scan};
use ratchet_sim::data::Program;
use ratchet_sim::types::{Consistency, Durability, Index};

use crate::reads::delete_without_node_3;
use crate::stage::{ALL, Stage, write};

pub fn scan(prefix: &'static str) -> Scan {
    Scan::new(KeyRange::prefix(prefix.into()), 100, Consistency::Monotonic, None)
}

impl Stage {
    fn page(&mut self, id: NodeId, scan: &mut Scan) -> Result<(Index, String), &'static str> {
        let (now, machine) = (self.now, self.machine(id));
        let step = match machine.replica.scan(now, scan) {
            ReadStep::Fetch => machine.replica.scanned(now, scan, machine.page(scan)),
            step => step,
        };
        if let ReadStep::Expire(overdue) = step {
            self.decide(id, &Program::Examine(overdue), Durability::Memory);
            return self.page(id, scan);
        }
        let ReadStep::Answer(page) = step else {
            return Err(if matches!(step, ReadStep::Forward(_)) { "forwards" } else { "waits" });
        };
        let items = page.items.iter().map(|(key, it)| [key.as_bytes(), b"=", &it.value].concat());
        Ok((page.index, String::from_utf8(items.collect::<Vec<_>>().join(&b' ')).unwrap()))
    }

    /// The items as "a=old b=new", or one of "waits" and "forwards".
    pub fn list(&mut self, id: NodeId, scan: &mut Scan) -> String {
        self.page(id, scan).map_or_else(String::from, |(_, items)| items)
    }
}

#[test]
fn a_scan_waits_for_a_pending_put_in_its_range_and_for_no_other() {
    let mut stage = Stage::new(3);
    stage.put(1, "b", "new");
    assert_eq!([stage.list(1, &mut scan("a")), stage.list(1, &mut scan(""))], ["a=old", "waits"]);
    stage.round(ALL);
    assert_eq!(stage.list(3, &mut scan("")), "a=old b=new");
}

#[test]
fn a_scan_waits_for_a_pending_delete_in_its_range() {
    let mut stage = Stage::new(3);
    delete_without_node_3(&mut stage);
    assert_eq!([1, 2, 3].map(|id| stage.list(id, &mut scan(""))), ["waits", "waits", "a=old"]);
    stage.round(ALL);
    assert_eq!([1, 2, 3].map(|id| stage.list(id, &mut scan(""))), ["", "", ""]);
}

#[test]
fn a_write_that_is_applied_while_a_page_is_fetched_is_not_revealed() {
    let mut stage = Stage::new(3);
    let (now, mut scan) = (stage.now, scan(""));
    assert_eq!(stage.replica(2).scan(now, &mut scan), ReadStep::Fetch);
    delete_without_node_3(&mut stage);
    let page = stage.machine(2).page(&scan);
    assert!(matches!(stage.replica(2).scanned(now, &mut scan, page), ReadStep::Wait(_)));
    stage.round(ALL);
    assert_eq!(stage.list(2, &mut scan), "");
}

#[test]
fn a_busy_range_does_not_starve_its_scans() {
    let mut stage = Stage::new(3);
    let mut scan = scan("a");
    stage.put(1, "a", "met");
    assert_eq!(stage.list(1, &mut scan), "waits");
    stage.round(ALL);
    stage.put(1, "a", "later");
    assert_eq!(stage.list(1, &mut scan), "a=met");
}

#[test]
fn the_index_of_a_page_does_not_go_backward_on_a_quiet_range() {
    let mut stage = Stage::new(3);
    let index = stage.write(1, &write("b", None), Durability::Disk);
    stage.cut(1);
    stage.replicate(1, 2);
    stage.replicate(1, 3);
    assert_eq!(stage.page(1, &mut scan("a")), Ok((index, "a=old".into())));
    // Node 2 has the write on disk, and has not heard that it is durable.
    assert_eq!(stage.page(2, &mut scan("a")), Err("waits"));
}

#[test]
fn a_follower_does_not_scan_past_a_write_that_it_forwarded() {
    let mut stage = Stage::new(3);
    stage.forward(2, &write("b", Some("new")), Durability::Memory);
    assert_eq!([2, 3].map(|id| stage.list(id, &mut scan(""))), ["forwards", "a=old"]);
}

#[test]
fn a_watch_sees_a_write_only_once_it_is_durable() {
    let mut stage = Stage::new(3);
    let before = stage.machine(2).durable_updates().count();
    delete_without_node_3(&mut stage);
    assert_eq!(stage.machine(2).durable_updates().count(), before);
    stage.round(ALL);
    assert_eq!(stage.machine(2).durable_updates().count(), before + 1);
}

#[test]
fn a_scan_does_not_wait_for_writes_outside_its_range_to_be_applied() {
    let mut stage = Stage::new(3);
    let index = stage.write(1, &write("b", None), Durability::Disk);
    stage.cut(1);
    stage.replicate(1, 2);
    stage.replicate(1, 3);
    stage.deliver(1, 2);
    assert!(stage.machine(2).durable_updates().all(|(applied, _)| applied < index));
    assert_eq!(stage.page(2, &mut scan("a")), Ok((index, "a=old".into())));
    assert_eq!(stage.page(2, &mut scan("b")), Err("waits"));
}
