//! Trying again, after ever longer pauses, what failed because a server was away.

use std::time::Duration;

use super::error::{ErrorKind, Result};
use super::os::{Stop, random};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// The pauses between this many attempts add up to about 14 seconds.
pub(crate) const ATTEMPTS: u32 = 10;

#[derive(Clone, Default)]
pub(crate) struct Patience {
    /// `None` goes on until a stop is asked for, and says what it is waiting for.
    pub(crate) attempts: Option<u32>,
    pub(crate) stop: Stop,
}

impl Patience {
    /// Gives up in the end, so that cron gets its error.
    pub(crate) fn new(stop: &Stop) -> Self {
        Self { attempts: Some(ATTEMPTS), stop: stop.clone() }
    }

    /// A transfer that follows outlasts any outage, once it has begun.
    pub(crate) fn begin(&mut self, is_following: bool) {
        self.attempts.take_if(|_| is_following);
    }

    pub(crate) fn run<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (mut count, mut pause, is_endless) = (0, FIRST_PAUSE, self.attempts.is_none());
        loop {
            let error = match attempt() {
                Err(error) if error.kind() == ErrorKind::Timeout => error,
                Ok(value) if count > 0 && is_endless => {
                    log::info!("the server answers again");
                    return Ok(value);
                }
                outcome => return outcome,
            };
            count += 1;
            if self.attempts.is_some_and(|attempts| count >= attempts) || self.stop.requested() {
                return Err(error);
            }
            if count == 1 && is_endless {
                log::warn!("{error}; trying again");
            }
            // Clients that failed together must not all come back together.
            self.stop.sleep(pause.mul_f32(0.75 + f32::from(random::<1>()?[0]) / 512.0));
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}
