//! Changes of files and folders, as inotify reports them. One instance serves the whole process.
//!
//! Events reach a listener in the order in which they happened, across all of its watches. Where a watch cannot be
//! had, the caller must poll.

use rustix::thread::{sched_getaffinity, sched_getcpu, sched_setaffinity};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags};
pub(crate) use rustix::fs::inotify::{ReadFlags, WatchFlags};

use super::locked;

/// Waking this thread costs the writer of a watched file, so a long run of events that need no reaction is taken in
/// batches.
const DULL_ROUNDS_MAX: u32 = 64;
const BATCH_INTERVAL: Duration = Duration::from_micros(500);
/// Reactions that are closer than this call for a second thread, which then stays for so long.
const RUSH: Duration = Duration::from_millis(25);
const ASSIST: Duration = Duration::from_millis(100);

pub(crate) trait Listener: Send + Sync {
    /// Records an event of the watch with this `tag`, and says whether it calls for a reaction. `name` is empty unless
    /// a folder is watched. It must be quick, and must not call into this module.
    fn note(&self, tag: u8, event: ReadFlags, name: &OsStr) -> bool;

    /// It may call [`take_events`].
    fn react(&self);
}

/// A listener, and its tag for the watch.
type Route = (Weak<dyn Listener>, u8);

#[derive(Default)]
struct Routes {
    listeners: HashMap<i32, Vec<Route>>,
    /// The listeners that have yet to react.
    pending: Vec<Weak<dyn Listener>>,
}

static ROUTES: LazyLock<Mutex<Routes>> = LazyLock::new(Mutex::default);

static INOTIFY: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let descriptor = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
    let events = descriptor.try_clone().ok()?;
    thread::Builder::new().name("watch".into()).spawn(move || serve(&events)).ok()?;
    Some(descriptor)
});

fn serve(events: &OwnedFd) {
    let (summon, summons) = sync_channel(0);
    thread::scope(|scope| {
        drop(thread::Builder::new().name("watch".into()).spawn_scoped(scope, || assist(events, summons)));
        super::run_promptly();
        let (mut dull_rounds, mut reacted_at) = (0, Instant::now());
        loop {
            super::is_readable(events, Duration::MAX);
            dull_rounds = if flush() { 0 } else { DULL_ROUNDS_MAX.min(dull_rounds + 1) };
            if dull_rounds == DULL_ROUNDS_MAX {
                thread::sleep(BATCH_INTERVAL);
            } else if dull_rounds == 0 && std::mem::replace(&mut reacted_at, Instant::now()).elapsed() < RUSH {
                let _ = summon.try_send(sched_getcpu());
            }
        }
    });
}

/// An idle processor can take milliseconds to wake, above all in a virtual machine. So while reactions follow each
/// other closely, a second thread waits for events on the other processors, one of which the writer is keeping awake.
fn assist(events: &OwnedFd, summons: Receiver<usize>) {
    super::run_promptly();
    let Ok(allowed) = sched_getaffinity(None) else { return };
    for taken in summons {
        let mut others = allowed;
        others.unset(taken);
        let (is_apart, started) = (sched_setaffinity(None, &others).is_ok(), Instant::now());
        while is_apart && started.elapsed() < ASSIST {
            super::is_readable(events, ASSIST);
            flush();
        }
    }
}

/// Has the listeners note every event so far. Outside a reaction, [`flush`] must follow.
pub(crate) fn take_events() {
    let Some(descriptor) = INOTIFY.as_ref() else { return };
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut reader, mut routes) = (inotify::Reader::new(descriptor, &mut buffer), locked(&ROUTES));
    let Routes { listeners, pending } = &mut *routes;
    while let Ok(event) = reader.next() {
        let name = OsStr::from_bytes(event.file_name().map_or(&[], |name| name.to_bytes()));
        let tell = |(listener, tag): &Route| {
            let wants_to_react = listener.upgrade().is_some_and(|listener| listener.note(*tag, event.events(), name));
            if wants_to_react && !pending.iter().any(|other| other.ptr_eq(listener)) {
                pending.push(listener.clone());
            }
        };
        if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
            listeners.values().flatten().for_each(tell);
        } else if event.events().contains(ReadFlags::IGNORED) {
            listeners.remove(&event.wd());
        } else {
            listeners.get(&event.wd()).into_iter().flatten().for_each(tell);
        }
    }
}

/// Has the listeners note every event so far, and react. Says whether any had to.
pub(crate) fn flush() -> bool {
    let mut has_reacted = false;
    take_events();
    loop {
        let Some(listener) = locked(&ROUTES).pending.pop() else { return has_reacted };
        listener.upgrade().inspect(|listener| listener.react());
        has_reacted = true;
    }
}

/// Tells `listener` of changes to `path`, and says whether that could be arranged. All watches of one file must have
/// the same flags.
pub(crate) fn add(path: &Path, flags: WatchFlags, listener: &Arc<impl Listener + 'static>, tag: u8) -> bool {
    let (Some(descriptor), mut routes) = (INOTIFY.as_ref(), locked(&ROUTES)) else { return false };
    let Ok(watch) = inotify::add_watch(descriptor, path, flags) else { return false };
    let listener: Weak<dyn Listener> = Arc::<_>::downgrade(listener) as _;
    let listeners = routes.listeners.entry(watch).or_default();
    if !listeners.iter().any(|(other, _)| other.ptr_eq(&listener)) {
        listeners.push((listener, tag));
    }
    true
}

/// Ends all watches of a listener.
pub(crate) fn remove(listener: &dyn Listener) {
    locked(&ROUTES).listeners.retain(|&watch, listeners| {
        listeners.retain(|(other, _)| !std::ptr::addr_eq(other.as_ptr(), listener));
        if let Some(descriptor) = INOTIFY.as_ref().filter(|_| listeners.is_empty()) {
            // The kernel may have ended the watch already.
            let _ = inotify::remove_watch(descriptor, watch);
        }
        !listeners.is_empty()
    });
}
