//! Histories of a queue that the checker must accept, and ones that it must not.

use std::time::Duration;

use ratchet_checker::Guarantee::{self, G1, G2, G4, Integrity};
use ratchet_checker::collections::{Answer, Question, Request, Shape, check};

/// Each request is `NODE WHAT ELEMENT...`, and ends before the next starts, unless `&` joins them.
fn verdict(shape: Shape, script: &str) -> Option<Guarantee> {
    let together = script
        .split("; ")
        .zip(0..)
        .flat_map(|(step, at)| step.split(" & ").map(move |it| (it, at)));
    let request = |(text, at): (&str, u64)| {
        let words: Vec<_> = text.split(' ').collect();
        let elements: Vec<u64> = words[2..].iter().map(|it| it.parse().unwrap()).collect();
        let (question, answer) = match words[1] {
            "add" => (Question::Add(elements[0]), Answer::Added { is_durable: false }),
            "add!" => (Question::Add(elements[0]), Answer::Added { is_durable: true }),
            "refused" => (Question::Add(elements[0]), Answer::NotDone),
            "pop" => (Question::Pop, Answer::Took(elements[0])),
            "pop?" => (Question::Pop, Answer::Unknown),
            _ => (Question::Look, Answer::Saw(elements)),
        };
        let [start, end] = [2 * at, 2 * at + 1].map(Duration::from_secs);
        Request { node: words[0].parse().unwrap(), start, end, shape, question, answer }
    };
    check(&together.map(request).collect::<Vec<_>>()).err().map(|it| it.guarantee)
}

#[test]
fn what_the_guarantees_allow_passes() {
    for script in [
        "1 add 7; 1 add 5; 2 look 7 5; 3 pop 7; 2 look 5; 1 pop 5; 3 look",
        // An unread add can be lost, and can show late through another node.
        "1 add 7; 1 look; 1 add 5; 2 look; 2 look 5",
        "1 add! 7; 1 pop 7 & 2 look & 3 look 7",
        "1 add! 7; 1 add! 5; 2 pop?; 3 pop 5",
    ] {
        assert_eq!(verdict(Shape::Queue, script), None, "{script}");
    }
    assert_eq!(verdict(Shape::Set, "1 add! 7; 1 add! 5; 1 look 5 7; 1 look 7 5; 1 pop 5"), None);
}

#[test]
fn each_kind_of_violation_is_found() {
    for (script, guarantee) in [
        ("1 look 7; 1 add 7", Integrity),
        ("1 refused 7; 1 look 7", Integrity),
        ("1 add 7; 1 look 7 7", Integrity),
        ("1 add! 7; 1 add 5; 1 look 5 7", Integrity),
        ("1 add 7 & 1 add 5 & 1 add 3; 1 look 7 5; 1 look 7 3 5", Integrity),
        ("1 add 7; 1 pop 7 & 2 pop 7", G1),
        ("1 add 7; 2 look 7; 2 look", G1),
        ("1 add! 7; 2 look; 2 pop?", G1),
        ("1 add! 7; 1 add! 5; 2 pop?; 2 look", G1),
        ("1 add! 7; 1 add! 5; 2 pop 5", G1),
        ("1 add 7; 1 pop 7; 2 look 7", G2),
        ("1 add 7; 2 look 7; 3 look; 2 pop 7", G2),
        ("1 add 7; 1 look; 2 look 7", G4),
    ] {
        assert_eq!(verdict(Shape::Queue, script), Some(guarantee), "{script}");
    }
    assert_eq!(verdict(Shape::SortedSet, "1 add! 7; 1 add! 5; 1 pop 7"), Some(G1));
    assert_eq!(verdict(Shape::SortedSet, "1 add 7; 1 add 5; 1 look 7 5"), Some(Integrity));
}
