//! Small histories, one line for each operation: `START END NODE KEY WHAT`.

use std::time::Duration;

use ratchet_checker::Guarantee::{self, G1, G2, G3, G4, Integrity, Linearizability};
use ratchet_checker::{
    Action, Consistency, Durability, Index, Operation, Seen, Written, check, check_linearizable,
    check_nothing_lost, unsettled,
};

fn parse(line: &str) -> Operation {
    let (request, reply) = line.split_once(" -> ").unwrap();
    let words: Vec<_> = request.split_whitespace().collect();
    let number = |at: usize| words[at].parse::<u64>().unwrap();
    let index = |text: &str| Index::try_from(text.to_owned()).unwrap();
    let action = if words[4] == "get" {
        let consistency = match words.get(5) {
            Some(&"linearizable") => Consistency::Linearizable,
            Some(&"eventual") => Consistency::Eventual,
            _ => Consistency::Monotonic,
        };
        let after = words.iter().find_map(|word| word.strip_prefix("after=")).map(index);
        let outcome = match reply.split_once('@') {
            Some((value, at)) => Seen::Value(value.parse().unwrap(), index(at)),
            None if reply == "404" => Seen::NotFound,
            None => Seen::Lost,
        };
        Action::Read { consistency, after, outcome }
    } else {
        let disk = words.contains(&"disk");
        let outcome = match reply {
            "503" => Written::Refused,
            "504" => Written::Unknown,
            _ => Written::At(index(reply)),
        };
        let durability = if disk { Durability::Disk } else { Durability::Memory };
        Action::Write { value: (words[4] == "put").then(|| number(5)), durability, outcome }
    };
    let [start, end] = [0, 1].map(|at| Duration::from_secs(number(at)));
    Operation { node: number(2), key: number(3) as u32, start, end, action }
}

fn history(lines: &[&str]) -> Vec<Operation> {
    lines.iter().copied().map(parse).collect()
}

/// The history is sound without its last line, and breaks `guarantee` with it.
#[track_caller]
fn assert_last_line_breaks(guarantee: Guarantee, lines: &[&str]) {
    let history = history(lines);
    check(&history[..history.len() - 1]).unwrap();
    let violation = check(&history).unwrap_err();
    assert_eq!(violation.guarantee, guarantee, "{violation}");
    assert!(violation.operations.len() <= 4, "{violation}");
}

#[test]
fn a_value_that_was_read_is_not_lost() {
    let lines = ["0 1 1 1 put 7 -> 1-1", "2 3 1 1 get -> 7@1-1", "4 5 2 2 get after=1-1 -> 410"];
    assert_last_line_breaks(G1, &lines);
}

#[test]
fn a_read_may_be_old_only_until_a_newer_one_has_ended() {
    assert_last_line_breaks(
        G2,
        &[
            "0 1 1 1 put 7 -> 1-1",
            "2 3 1 1 put 8 -> 1-2",
            "4 6 1 1 get -> 8@1-2",
            "5 9 2 1 get -> 7@1-1",
            "7 8 2 1 get eventual -> 7@1-1",
            "7 8 3 1 get -> 7@1-1",
        ],
    );
}

#[test]
fn a_read_of_one_key_binds_reads_of_all_keys() {
    assert_last_line_breaks(
        G2,
        &[
            "0 1 1 1 put 7 -> 1-1",
            "2 3 1 2 put 8 -> 1-2",
            "4 5 1 2 get -> 8@1-2",
            "6 7 2 1 get -> 404",
        ],
    );
}

#[test]
fn not_found_is_a_read() {
    assert_last_line_breaks(
        G2,
        &[
            "0 1 1 1 put 7 -> 1-1",
            "2 3 1 1 get -> 7@1-1",
            "4 5 1 2 put 8 -> 1-2",
            "6 7 1 1 delete -> 1-3",
            "8 9 2 1 get -> 404",
            "10 11 3 2 get after=1-1 -> 8@1-2",
            "12 13 3 1 get -> 7@1-1",
        ],
    );
}

#[test]
fn a_delete_that_was_lost_explains_nothing() {
    assert_last_line_breaks(
        G2,
        &[
            "0 1 1 1 put 7 -> 1-1",
            "2 3 1 1 get -> 7@1-1",
            "4 5 1 1 delete -> 1-2",
            "6 7 1 1 get -> 404",
            "8 9 2 2 get after=1-2 -> 410",
        ],
    );
}

#[test]
fn a_delete_in_doubt_may_happen_late_but_only_once() {
    assert_last_line_breaks(
        G2,
        &[
            "0 1 1 1 delete -> 504",
            "2 3 1 1 put 7 -> 1-1",
            "4 5 1 1 get -> 7@1-1",
            "6 7 1 1 get -> 404",
            "8 9 2 1 get -> 404",
            "10 11 1 1 put 8 -> 1-3",
            "12 13 1 1 get -> 8@1-3",
            "14 15 2 1 get -> 404",
        ],
    );
}

#[test]
fn only_a_tail_is_lost() {
    assert_last_line_breaks(
        G3,
        &[
            "0 1 1 1 put 7 -> 1-1",
            "2 3 1 2 put 8 disk -> 1-2",
            "4 5 1 3 put 9 -> 1-3",
            "6 7 2 3 get after=1-3 -> 410",
            "8 9 2 1 get after=1-1 -> 410",
        ],
    );
}

#[test]
fn a_node_reflects_its_own_writes_unless_they_are_lost() {
    let lines = ["0 1 2 1 put 7 -> 1-1", "2 3 2 1 get -> 404", "4 5 3 1 get -> 7@1-1"];
    assert_last_line_breaks(G4, &lines);
    assert_last_line_breaks(G4, &["0 1 2 1 put 7 -> 1-1", "2 3 3 1 get after=1-1 -> 404"]);
}

#[test]
fn writes_happen_once_in_one_order_and_never_if_refused() {
    for lines in [
        &["0 1 1 1 put 7 -> 503", "2 3 1 1 get -> 7@1-1"][..],
        &["0 1 1 1 put 7 -> 504", "2 3 1 1 get -> 7@1-1", "4 5 1 1 get -> 7@1-2"],
        &["0 1 1 1 put 7 -> 1-1", "2 3 1 2 get -> 7@1-1"],
        &["0 3 1 1 put 7 -> 1-1", "2 3 1 2 put 8 -> 1-1"],
        &["0 1 1 1 put 7 -> 2-1", "2 3 2 1 put 8 -> 1-9"],
    ] {
        assert_last_line_breaks(Integrity, lines);
    }
}

#[test]
fn a_linearizable_read_reflects_every_acknowledged_write() {
    let lines =
        ["0 1 1 1 put 7 disk -> 1-1", "2 3 2 1 get -> 404", "4 5 2 1 get linearizable -> 404"];
    assert_last_line_breaks(Linearizability, &lines);
}

#[test]
fn the_search_finds_what_indexes_cannot_and_shows_only_the_conflict() {
    // The one delete in doubt would have to come both before and after the second put.
    let mut lines = vec!["0 1 1 1 delete disk -> 504".to_owned()];
    for at in (2..200).step_by(2) {
        lines.push(format!("{at} {} 1 1 put {at} disk -> 1-{at}", at + 1));
    }
    lines.extend(
        [
            "300 305 1 1 put 999 disk -> 1-300",
            "301 302 2 1 get linearizable -> 404",
            "303 304 2 1 get linearizable -> 999@1-300",
            "306 307 2 1 get linearizable -> 404",
        ]
        .map(String::from),
    );
    let history: Vec<_> = lines.iter().map(|line| parse(line)).collect();
    check(&history).unwrap();
    check_linearizable(&history[..history.len() - 1]).unwrap();
    let violation = check_linearizable(&history).unwrap_err();
    assert_eq!((violation.guarantee, violation.operations.len()), (Linearizability, 6));
}

#[test]
fn fates_are_settled_by_bisection() {
    let mut lines = vec!["0 1 1 1 put 7 -> 1-1", "2 3 1 1 put 8 -> 1-2", "4 5 1 1 put 9 -> 1-3"];
    let next = |lines: &[&str]| unsettled(&history(lines), Duration::ZERO).map(|it| it.counter);
    assert_eq!(next(&lines), Some(2));
    lines.push("6 7 2 1 get after=1-2 -> 8@1-2");
    assert_eq!(next(&lines), Some(3));
    lines.push("8 9 2 1 get after=1-3 -> 410");
    assert_eq!(next(&lines), None);
    assert_eq!(check_nothing_lost(&history(&lines)).unwrap_err().guarantee, G3);
}

#[test]
fn a_write_that_was_read_is_asked_about_again_once_the_faults_are_over() {
    let mut lines = vec!["0 1 1 1 put 7 -> 1-1", "2 3 1 1 get after=1-1 -> 7@1-1"];
    let next = |lines: &[&str]| unsettled(&history(lines), Duration::from_secs(4));
    assert_eq!(next(&lines), Some(Index { epoch: 1, counter: 1 }));
    lines.push("4 5 2 1 get after=1-1 -> 410");
    assert_eq!(next(&lines), None);
    assert_eq!(check(&history(&lines)).unwrap_err().guarantee, G1);
}
