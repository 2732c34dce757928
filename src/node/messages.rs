//! What nodes ask of each other on behalf of their clients.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::answer::{Answer, Executed, Failure};
use super::subscriptions::Report;
use super::version_1::messages as version_1;
use crate::cad::{Change, Footprint, Page, Roll, Scan, Stored};
use crate::data::Program;
use crate::store::Gossip;
use crate::types::{Consistency, Durability, Index, Key, WriteState};

/// A node of the first release knows the variants up to `Change`, and hangs up on any other.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    ReadV1(version_1::Read),
    WriteV1(version_1::Transaction, Durability),
    ScanV1(version_1::Scan),
    WriteState(Index),
    Roll,
    Change(Change, Option<Newcomer>),
    Read(Program, Consistency, Option<Index>),
    Write(Program, Durability),
    Scan(Scan),
    /// The only request that goes to any node, and not just to the leader.
    Cursor(u64),
    ReadAtLength(Program, Consistency, Option<Index>),
    Subscriptions(Report),
    KillScripts,
    /// How far a follower's RocksDB is behind, in percent.
    StoragePressure(u8),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Failed(Failure),
    ReadV1(Answer<Option<Stored>>),
    WrittenV1(Answer<version_1::Outcome>),
    Scanned(Answer<Page>),
    WriteState(Answer<WriteState>),
    Roll(Answer<Roll>),
    /// With the slot of the members.
    Changed(u64),
    /// `None` if the caller must run the program itself: it is long work, or has too large a reply.
    /// Here and in `Written`, the duration is how long the leader waited for the disks.
    Read(Option<Answer<Executed>>, Duration),
    Written(Answer<Executed>, Footprint, Duration),
    Cursor(Option<Key>),
    Subscribed {
        index: Index,
        /// Otherwise the leader has missed an earlier report.
        is_in_step: bool,
    },
    /// Whether any script was running.
    Killed(bool),
    Noted,
}

/// What is known of a node to add.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Newcomer {
    /// An operator has given this address.
    Expected(String),
    /// It has asked to join, and says this of itself.
    Knocking(Gossip),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{Attendance, ChangeRefusal, KeyRange, ReadRefusal, Space, Timestamp};
    use crate::data::commands::Command;
    use crate::data::messages::{Message, TopicKind};
    use crate::data::rights::Rights;
    use crate::data::{
        self, Abort, Call, Operation, Output, Pipeline, Replied, Transaction, Watched,
    };
    use crate::support::codec::{assert_golden, decode};
    use crate::types::{Database, Lease, Replies};

    const INDEX: Index = Index::new(3, 9);
    const KEY: Key = Key::from_static(&[77]);

    fn answer<T>(found: T) -> Answer<T> {
        Answer { found, node: 7, time: Timestamp(8) }
    }

    #[test]
    fn programs_keep_their_encoding() {
        let database = Database::try_from(5).unwrap();
        let read = Request::Read(Program::Get(database, KEY), Consistency::Eventual, Some(INDEX));
        assert_golden(&read, &[6, 0, 5, 1, 77, 2, 1, 3, 9]);
        let delete = Program::Transaction(Transaction::of(KEY, Operation::Delete));
        assert_golden(&Request::Write(delete, Durability::Disk), &[7, 1, 0, 0, 1, 1, 77, 1, 0, 2]);
        let (command, arguments) = (Command::named(b"GET").unwrap(), vec![KEY.into_bytes()]);
        let calls =
            vec![Call { command, arguments, database, replies: Replies::Early, rights: None }];
        let watched = vec![Watched { database, key: KEY, existed: true, since: INDEX }];
        let golden = [2, 1, 5, 1, 77, 1, 3, 9, 1, 3, b'g', b'e', b't', 1, 1, 77, 5, 2, 0, 6, 0, 1];
        assert_golden(
            &Program::Pipeline(Pipeline {
                watched,
                calls,
                seed: 6,
                is_retry: false,
                is_divisible: true,
            }),
            &golden,
        );
        let scan = Scan::barrier(KeyRange::default().in_space(Space(4)), None);
        assert_golden(&Request::Scan(scan), &[8, 1, 4, 0, 0, 0, 1, 0, 0]);
        assert_golden(&Request::Cursor(5), &[9, 5]);
        assert_golden(&(Request::StoragePressure(50), Reply::Noted), &[13, 50, 12]);

        let replies = Some(vec![data::Reply::Array(vec![data::Reply::Integer(1)])]);
        let executed = Executed {
            output: Output::Replied(Replied { replies, last_seen: None }),
            index: INDEX,
        };
        let written = Reply::Written(answer(executed), Footprint::Everything, Duration::new(4, 5));
        assert_golden(&written, &[8, 2, 1, 1, 7, 1, 2, 2, 0, 3, 9, 7, 8, 1, 4, 5]);
    }

    #[test]
    fn rights_keep_their_encoding() {
        let grants = |text: &str| vec![text.parse().unwrap()];
        let (read, write, channels) = (grants("5:M"), grants("causal"), vec!["M".into()]);
        let rights = Rights { read, write, channels, admin: true, ..Rights::default() };
        assert_golden(&rights, &[1, 1, 0, 5, 1, 77, 1, 1, 1, 0, 0, 1, 1, 77, 1, 0]);
    }

    #[test]
    fn subscriptions_and_messages_keep_their_encoding() {
        let channel = TopicKind::Shard.topic(KEY.into_bytes());
        let report = Report { number: 4, starts_afresh: true, counts: vec![(channel.clone(), 5)] };
        assert_golden(&Request::Subscriptions(report), &[11, 4, 1, 1, 2, 1, 77, 5]);
        assert_golden(&Reply::Subscribed { index: INDEX, is_in_step: true }, &[10, 3, 9, 1]);
        assert_golden(&(Request::KillScripts, Reply::Killed(true)), &[12, 11, 1]);
        assert_golden(&Message { channel, payload: "a".into() }, &[2, 1, 77, 1, b'a']);
    }

    #[test]
    fn a_command_of_a_later_release_is_decoded_so_that_it_can_be_refused() {
        let call: Call = decode(&[3, b'n', b'e', b'w', 0, 0, 0, 0]).unwrap();
        assert!(call.command.name.is_empty() && call.command.class.writes());
    }

    #[test]
    fn a_reply_that_nests_without_end_is_refused() {
        let nested = |depth| decode::<data::Reply>(&[[7, 1].repeat(depth), vec![5]].concat());
        assert!(nested(10).is_ok() && nested(1_000_000).is_err());
    }

    #[test]
    fn changes_keep_their_encoding() {
        assert_golden(&Request::Roll, &[4]);
        assert_golden(
            &Request::Change(Change::Add(7), Some(Newcomer::Expected("a".into()))),
            &[5, 0, 7, 1, 0, 1, b'a'],
        );
        assert_golden(&Newcomer::Knocking(Default::default()), &[1, 0, 0, 0]);
        let votes = [Change::Promote(7), Change::Demote(7), Change::Remove(7)];
        assert_golden(&votes, &[1, 7, 2, 7, 3, 7]);
        let others = [Change::Replace { old: 7, new: 8 }, Change::Lead(7), Change::Finish];
        assert_golden(&others, &[4, 7, 8, 5, 7, 6]);

        assert_golden(&Reply::Changed(7), &[6, 7]);
        let objection = ChangeRefusal::NoMajority { voters: [7].into(), fit: [].into() };
        assert_golden(&Failure::Objected(objection), &[4, 8, 1, 7, 0]);
        let member = Attendance {
            id: 2,
            voter: true,
            reachable: false,
            lease: Lease::Removed,
            persisted_index: INDEX,
        };
        let roll =
            Roll { leader: 1, last_index: INDEX, durable_index: INDEX, members: vec![member] };
        assert_golden(&Reply::Roll(answer(roll)), &[5, 1, 3, 9, 3, 9, 1, 2, 1, 0, 2, 3, 9, 7, 8]);
    }

    #[test]
    fn failures_and_states_keep_their_encoding() {
        let refused = Failure::Refused(ReadRefusal::NeverIssued(INDEX));
        assert_golden(&Reply::Failed(refused), &[0, 2, 2, 3, 9]);
        assert_golden(&[Failure::Unknown, Failure::Aborted(Abort::TooLarge)], &[1, 3, 2]);
        assert_golden(&[Abort::NotAnInteger(KEY), Abort::Overflow(KEY)], &[0, 1, 77, 1, 1, 77]);
        assert_golden(&Request::WriteState(INDEX), &[3, 3, 9]);
        assert_golden(&Reply::WriteState(answer(WriteState::Lost)), &[4, 2, 7, 8]);
    }
}
