//! A write-ahead log of opaque records, which never takes damage for its end.
//!
//! The Raft log is one, and the causal keyspace has another. A journal is a directory of numbered
//! *segments*, and a *mark* that says how far they are synced. Records are appended in *groups*,
//! each with one write and one fsync. The guarantees are:
//!
//! - A group whose append has returned survives a crash or a power cut.
//! - If such a group is later damaged or missing, opening fails. [`scan`](mod@scan) says how that
//!   is known, and `docs/storage.md` gives the one exception.
//! - Of a group whose append had not returned, some first records survive, and the rest never
//!   come back.
//!
//! Segments are filled with zeros ahead of time, or recycled, so that an fsync overwrites blocks
//! that the file has already and need not wait for the file system's metadata.

mod frame;
mod keeper;
mod mark;
mod scan;
mod segment;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use self::frame::Framing;
pub use self::frame::{Group, framed_bytes};
use self::keeper::{Keeper, Spare};
use self::mark::{MARK_FILE, Mark};
use self::scan::Ending;
pub use self::scan::{scan, scan_with_gaps};
use self::segment::Head;
use super::findings::Findings;
use super::{Error, files};

/// Segments start this small, so that an idle node stays small.
const FIRST_SEGMENT_BYTES: u64 = 64 << 10;
/// How much larger each new segment is than the one before, up to the limit.
const GROWTH: u64 = 4;
/// For groups this large, writing every byte twice would cost more than growing the file does.
const LARGE_GROUP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub segment: u64,
    pub offset: u64,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "byte {} of segment {}", self.offset, self.segment)
    }
}

/// Where one record lies, or several in a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub segment: u64,
    pub bytes: Range<u64>,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The usual size of a segment. A group is never split, so one may be longer.
    pub segment_bytes: u64,
    /// How much released space is kept for reuse while the journal is busy.
    pub spare_bytes: u64,
}

pub struct Journal {
    reader: Reader,
    limits: Limits,
    file: File,
    end: Place,
    /// How long the current segment is meant to become.
    capacity: u64,
    /// The groups in the current segment since the journal was opened.
    groups: u64,
    mark: File,
    keeper: Keeper,
}

impl Journal {
    /// Replaces any journal in the directory, and leaves other files alone.
    pub fn create(path: &Path, summary: &[u8]) -> Result<(), Error> {
        fs::create_dir_all(path).map_err(Error::io(path))?;
        let numbers = segment::numbers(path)?;
        let mut salt = [0; 8];
        aws_lc_rs::rand::fill(&mut salt).expect("the kernel has randomness");
        let salt = u64::from_le_bytes(salt);
        let head = Head { salt, previous_end: 0, summary }.group();
        let synced = Place { segment: 1, offset: head.size() };
        let create = || {
            numbers.iter().try_for_each(|&it| fs::remove_file(segment::path(path, it)))?;
            let file = File::create_new(segment::path(path, 1))?;
            file.write_all_at(&Framing { salt, segment: 1 }.seal(head, 0, 0), 0)?;
            segment::write_zeros(&file, synced.offset, FIRST_SEGMENT_BYTES)?;
            let mark = File::create(path.join(MARK_FILE))?;
            Mark { salt, synced }.write(&mark)?;
            [file, mark].iter().try_for_each(File::sync_data)?;
            files::sync_directory(path)
        };
        create().map_err(Error::io(path))
    }

    /// Whether a file of this name belongs to a journal.
    pub fn owns(name: &str) -> bool {
        name == MARK_FILE || name.ends_with(segment::EXTENSION)
    }

    /// Visits every record, and then drops any torn tail. It changes nothing if it finds damage.
    pub fn open(
        path: &Path,
        limits: Limits,
        visit: impl FnMut(Extent, &[u8]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let ending = scan(path, &mut Findings::strict(), visit)?;
        if ending.torn {
            let end = ending.end;
            tracing::warn!("dropped a torn write that was never synced, at {end} in {path:?}");
        }
        Self::resume(path, limits, &segment::numbers(path)?, ending).map_err(Error::io(path))
    }

    fn resume(path: &Path, limits: Limits, numbers: &[u64], ending: Ending) -> io::Result<Self> {
        let Ending { mark: Mark { salt, synced }, end, torn, .. } = ending;
        // Later segments are spare, or hold nothing but a part of the torn group.
        for &number in numbers.iter().filter(|&&number| number > end.segment) {
            fs::remove_file(segment::path(path, number))?;
        }
        files::sync_directory(path)?;

        let open = |path| File::options().read(true).write(true).open(path);
        let file = open(segment::path(path, end.segment))?;
        let length = file.metadata()?.len();
        if torn {
            // A record left here would be valid again once new ones happened to end at its offset.
            segment::write_zeros(&file, end.offset, length)?;
        }
        // What lies past the mark may be only in the page cache. It is written again, not just
        // synced, since after a failed fsync the kernel takes those pages for clean.
        let from = if synced.segment == end.segment { synced.offset } else { 0 };
        let mut unsynced = vec![0; (end.offset - from) as usize];
        file.read_exact_at(&mut unsynced, from)?;
        file.write_all_at(&unsynced, from)?;
        file.sync_data()?;

        let mark = open(path.join(MARK_FILE))?;
        Mark { salt, synced: end }.write(&mark)?;
        let keeper =
            Keeper::start(path.into(), limits, mark.try_clone()?, numbers[0], end.segment)?;
        keeper.on_mark_changed()?;
        let reader = Reader { path: path.into(), salt };
        Ok(Self { reader, limits, file, end, capacity: length, groups: 0, mark, keeper })
    }

    /// Returns where the group starts, once it is on disk. `summarize` is called if the group opens
    /// a segment, and sums up all the records before the group.
    pub fn append(
        &mut self,
        group: Group,
        summarize: impl FnOnce() -> Vec<u8>,
    ) -> Result<Place, Error> {
        self.write(group, summarize).map_err(Error::io(&self.reader.path))
    }

    fn write(&mut self, group: Group, summarize: impl FnOnce() -> Vec<u8>) -> io::Result<Place> {
        let (salt, mut group_start) = (self.reader.salt, self.end.offset);
        // The segment grows instead if much of it would be wasted, or if no spare is ready yet.
        let room = self.capacity.saturating_sub(self.end.offset);
        if group.size() > room
            && room <= self.capacity / 8
            && let Some(Spare { number, file, length }) = self.keeper.take_spare()
        {
            let head = Head { salt, previous_end: self.end.offset, summary: &summarize() }.group();
            (self.file, self.end) = (file, Place { segment: number, offset: 0 });
            self.capacity = if length == 0 { self.limits.segment_bytes } else { length };
            (self.groups, group_start) = (0, 0);
            self.write_at_end(head, group_start)?;
        }
        let start = self.end;
        self.write_at_end(group, group_start)?;
        self.file.sync_data()?;
        Mark { salt, synced: self.end }.write(&self.mark)?;
        self.keeper.on_mark_changed()?;

        self.groups += 1;
        if self.end.offset > self.capacity / 2 {
            let large = self.end.offset / self.groups >= LARGE_GROUP_BYTES;
            let bytes = self.limits.segment_bytes.min(self.capacity * GROWTH);
            self.keeper.want_spare(if large { 0 } else { bytes });
        }
        Ok(start)
    }

    fn write_at_end(&mut self, records: Group, group_start: u64) -> io::Result<()> {
        let Place { segment, offset } = self.end;
        let bytes = Framing { salt: self.reader.salt, segment }.seal(records, offset, group_start);
        self.end.offset += bytes.len() as u64;
        self.file.write_all_at(&bytes, offset)
    }

    /// The segment that was last written to.
    pub fn segment(&self) -> u64 {
        self.end.segment
    }

    /// Gives up the segments before `segment`, soon.
    pub fn release_before(&self, segment: u64) {
        self.keeper.release_before(segment.min(self.end.segment));
    }

    /// Puts the mark on disk now, and not within a moment.
    pub fn sync_mark(&self) -> Result<(), Error> {
        self.mark.sync_data().map_err(Error::io(&self.reader.path))
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }
}

/// Reads records back while the journal is being written.
#[derive(Clone)]
pub struct Reader {
    pub path: PathBuf,
    salt: u64,
}

impl Reader {
    /// Visits the records of an extent. If their segment is released meanwhile, that too is
    /// reported as damage.
    pub fn read(
        &self,
        Extent { segment, bytes: range }: &Extent,
        mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let path = segment::path(&self.path, *segment);
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let read = File::open(&path).and_then(|file| file.read_exact_at(&mut bytes, range.start));
        read.map_err(Error::unreadable(&path))?;

        let (framing, mut offset) = (Framing { salt: self.salt, segment: *segment }, range.start);
        while offset < range.end {
            let Some(frame) = framing.parse(&bytes[(offset - range.start) as usize..], offset)
            else {
                let cause = format_args!("the record at byte {offset} fails its checksum");
                return Err(Error::damaged(&path, cause));
            };
            visit(frame.body)?;
            offset = frame.extent.end;
        }
        Ok(())
    }
}
