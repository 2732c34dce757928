//! The thread that writes the log.

use std::sync::Arc;
use std::{io, thread};

use tokio::sync::{mpsc, oneshot};

use super::contents::Record;
use super::{Shared, agreement};
use crate::store::journal::{Extent, Group, Journal};
use crate::store::watchdog::Watchdog;
use crate::store::{Entry, Error, OrHalt};
use crate::support::codec;

const QUEUED_JOBS: usize = 1024;

pub type OnFlushed = Box<dyn FnOnce(&[Entry]) + Send>;

pub enum Job {
    Append(Vec<Entry>, OnFlushed),
    /// A vote, a truncation or a purge.
    Edit(Record, oneshot::Sender<()>),
    SyncMark(oneshot::Sender<()>),
}

impl Job {
    fn entries(&self) -> &[Entry] {
        if let Self::Append(entries, _) = self { entries } else { &[] }
    }
}

pub struct Writer {
    // Dropped first, so that nothing touches the files once `shared` has no other owner.
    journal: Journal,
    shared: Arc<Shared>,
}

impl Writer {
    /// The thread ends once all senders are gone.
    pub fn start(journal: Journal, shared: Arc<Shared>) -> io::Result<mpsc::Sender<Job>> {
        let (jobs, mut queue) = mpsc::channel(QUEUED_JOBS);
        let (mut writer, mut watchdog) = (Self { journal, shared }, Watchdog::start()?);
        thread::Builder::new().name("log".into()).spawn(move || {
            let mut jobs = Vec::new();
            while queue.blocking_recv_many(&mut jobs, QUEUED_JOBS) > 0 {
                watchdog.watch(|| writer.write(&jobs)).or_halt();
                jobs.drain(..).try_for_each(|job| writer.complete(job)).or_halt();
            }
        })?;
        Ok(jobs)
    }

    fn write(&mut self, jobs: &[Job]) -> Result<(), Error> {
        // An entry weighs more than its encoding, so the buffer need not grow and be copied.
        let weight = jobs.iter().flat_map(Job::entries).map(Entry::weight).sum();
        let (mut group, mut records) = (Group::with_capacity(weight), Vec::new());
        let mut push = |record| records.push((group.push(|it| codec::append(&record, it)), record));
        for job in jobs {
            match job {
                Job::Append(entries, _) => {
                    entries.iter().cloned().map(Record::Entry).for_each(&mut push);
                }
                Job::Edit(record, _) => push(record.clone()),
                Job::SyncMark(_) => {}
            }
        }
        let start = self.journal.append(group, || self.shared.contents.lock().summary.encode())?;

        let (mut contents, mut sizes) = (self.shared.contents.lock(), self.shared.sizes.lock());
        for (within, record) in records {
            let bytes = start.offset + within.start..start.offset + within.end;
            contents.add(&record, Extent { segment: start.segment, bytes });
            match record {
                Record::Entry(entry) => sizes.add(entry.position.slot, within.end - within.start),
                _ => sizes.keep(contents.first_slot()..contents.summary.next_slot),
            }
        }
        Ok(())
    }

    fn complete(&self, job: Job) -> Result<(), Error> {
        let Shared { reader, contents, tail, flushed_end, .. } = &*self.shared;
        let end = *flushed_end.borrow();
        let done = match job {
            Job::Append(entries, on_flushed) => {
                on_flushed(&entries);
                let end = end + entries.len() as u64;
                flushed_end.send_replace(end);
                tail.lock().trim(end);
                return Ok(());
            }
            Job::Edit(Record::TruncateFrom(slot), done) => {
                tail.lock().drop_from(slot);
                flushed_end.send_replace(end.min(slot));
                done
            }
            Job::Edit(Record::Purge(last), done) => {
                tail.lock().drop_before(last.slot + 1);
                flushed_end.send_replace(end.max(last.slot + 1));
                self.journal.release_before(contents.lock().first_segment().unwrap_or(u64::MAX));
                // Only the purge that follows a snapshot goes past the end.
                if last.slot >= end {
                    agreement::end_install(&reader.path)?;
                }
                done
            }
            Job::Edit(_, done) => done,
            Job::SyncMark(done) => self.journal.sync_mark().map(|()| done)?,
        };
        let _ = done.send(());
        Ok(())
    }
}
