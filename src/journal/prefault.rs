//! Readying the pages ahead of a writer that appends in bulk. Page faults would otherwise take most of its time.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use super::logset::Stripes;

pub(super) const STEP_BYTES: u64 = 1 << 20;
const STEPS_AHEAD: u64 = 16;

#[derive(Default)]
pub(super) struct Prefaulter {
    /// Its thread starts with the first request, and ends when this is dropped.
    requests: Option<SyncSender<(Arc<Stripes>, Range<u64>)>>,
    /// The segment, and the offset in it, up to which pages have been asked for.
    reached: (u64, u64),
}

impl Prefaulter {
    /// It is only a help, so whatever fails is passed over.
    #[cold]
    pub(super) fn run_ahead_of(&mut self, stripes: &Arc<Stripes>, offset: u64) {
        let requests = self.requests.get_or_insert_with(|| {
            let (requests, inbox) = sync_channel::<(Arc<Stripes>, Range<u64>)>(STEPS_AHEAD as usize);
            let work = move || inbox.into_iter().for_each(|(stripes, range)| stripes.prefault(range));
            drop(std::thread::Builder::new().name("prefault".into()).spawn(work));
            requests
        });
        let (generation, next) = (stripes.segment.start.generation, offset.next_multiple_of(STEP_BYTES));
        let (start, end) = (
            self.reached.max((generation, next)).1,
            stripes.segment.capacity_bytes.min(next + STEPS_AHEAD * STEP_BYTES),
        );
        if start < end && requests.try_send((stripes.clone(), start..end)).is_ok() {
            self.reached = (generation, end);
        }
    }
}
