//! Merging the small files that frequent uploads leave in an archive.
//!
//! The merged file is stored before its parts are removed, and each part is first checked to agree with it. So
//! merging may be cut off at any point, and may run beside readers and other mergers.

use foldhash::HashMap;

use super::archive::{Archive, ArchiveFile};
use super::stream::{Event, Preamble, Times};
use crate::base::{Result, fail};
use crate::change::Time;

/// Files are merged when this many small ones follow one another.
pub(crate) const FILES_PER_MERGE: usize = 32;
/// What counts as small, in rounds, so that a large file is not written again for the sake of a few tiny ones.
const SMALL_BYTES: [u64; 3] = [16 << 10, 256 << 10, 4 << 20];
const GROUP_MAX_FILES: usize = 8 * FILES_PER_MERGE;

impl Archive {
    pub(crate) fn merge(&self) -> Result<()> {
        let mut listing = self.sized_files("")?;
        for small_bytes in SMALL_BYTES {
            let small = listing.iter().filter(|(_, size_bytes)| *size_bytes < small_bytes);
            let groups = groups(small.map(|(file, _)| file));
            groups.iter().try_for_each(|group| self.merge_group(group))?;
            if !groups.is_empty() {
                listing = self.sized_files("")?;
            }
        }
        Ok(())
    }

    /// The files are in order, and may overlap.
    fn merge_group(&self, group: &[ArchiveFile]) -> Result<()> {
        let furthest = group.iter().fold(&group[0], |best, file| if file.last > best.last { file } else { best });
        let (first, end) = (self.preamble(&group[0])?, self.end_of(furthest)?);
        let latest = group.iter().map(|file| file.latest).fold(first.times.latest, Time::max);
        let mut encrypted = self.is_remote();
        for file in group {
            encrypted = encrypted || self.preamble(file)?.encrypted;
        }
        let preamble = Preamble { times: Times { latest, ..first.times }, encrypted, ..first };
        let merged = self.store(preamble, end, &|visit| {
            // What the merged file has at each point where a part starts or ends.
            let edges = group.iter().flat_map(|file| [file.first.previous(), file.last]);
            let mut edges: HashMap<_, _> = edges.map(|seq| (seq, None)).collect();
            edges.insert(first.start.seq, Some(first.start));
            let mut written = first.start;
            for file in group {
                let mut part = self.open(file, &std::env::temp_dir())?;
                let mut agrees = edges.get(&part.position().seq) == Some(&Some(part.position()));
                while part.position().seq < file.last && part.advance()? == Event::Transaction {
                    let position = part.position();
                    agrees &= position.seq != written.seq || position == written;
                    if position.seq > written.seq {
                        visit(&part.transaction()).map(|()| written = position)?;
                        edges.entry(position.seq).and_modify(|edge| *edge = Some(position));
                    }
                }
                if !agrees || edges[&file.last] != Some(part.position()) {
                    fail!(Fork, "{} disagrees with the files before it", self.locate(file));
                }
            }
            Ok(())
        })?;
        group.iter().filter(|file| **file != merged).try_for_each(|file| self.remove(file))
    }
}

/// The unbroken runs that are long enough to merge.
fn groups<'a>(files: impl Iterator<Item = &'a ArchiveFile>) -> Vec<Vec<ArchiveFile>> {
    let mut groups = Vec::<Vec<ArchiveFile>>::new();
    for file in files {
        match groups.last_mut() {
            Some(group) if group.len() < GROUP_MAX_FILES && group.iter().any(|held| file.first <= held.last.next()) => {
                group.push(file.clone())
            }
            _ => groups.push(vec![file.clone()]),
        }
    }
    groups.retain(|group| group.len() >= FILES_PER_MERGE);
    groups
}
