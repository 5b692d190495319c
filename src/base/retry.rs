//! The one retry policy: pauses that double up to a limit, with jitter.

use std::time::Duration;

use super::error::Result;
use super::os::{Stop, random};

const SERVER_BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(4));
/// The pauses between this many attempts add up to about 14 seconds.
pub(crate) const ATTEMPTS: u32 = 10;

/// The pauses of a loop that tries again. A copy of a new one starts over.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) const fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first, longest }
    }

    /// The next pause, give or take a quarter, so that clients that failed together do not come back together.
    pub(crate) fn pause(&self) -> Duration {
        let jitter = random().map_or(1.0, |[byte]| 0.75 + f64::from(byte) / 512.0);
        self.next.mul_f64(jitter).min(self.longest)
    }

    pub(crate) fn lengthen(&mut self) {
        self.next = self.longest.min(self.next * 2);
    }

    pub(crate) fn sleep(&mut self, stop: &Stop) {
        stop.sleep(self.pause());
        self.lengthen();
    }
}

/// How often a request to a server is tried.
#[derive(Clone, Default)]
pub(crate) struct RetryPolicy {
    /// `None` goes on until a stop is requested, and logs the outage.
    pub(crate) attempts: Option<u32>,
    pub(crate) stop: Stop,
}

impl RetryPolicy {
    /// Gives up in the end, so that cron gets its error.
    pub(crate) fn new(stop: &Stop) -> Self {
        Self { attempts: Some(ATTEMPTS), stop: stop.clone() }
    }

    /// Lifts the limit for a transfer that follows its input, which must outlast any outage once it has begun.
    pub(crate) fn begin(&mut self, is_following: bool) {
        self.attempts.take_if(|_| is_following);
    }

    /// Repeats `attempt` while its error is transient.
    pub(crate) fn run<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (mut count, mut backoff, is_endless) = (0, SERVER_BACKOFF, self.attempts.is_none());
        loop {
            let error = match attempt() {
                Err(error) if error.is_transient() => error,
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
            backoff.sleep(&self.stop);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::{Error, ErrorKind, error};

    /// How many attempts are made at something that fails three times, and whether the last succeeds.
    fn attempts_of(policy: &RetryPolicy, error: &Error) -> (u32, bool) {
        let mut count = 0;
        let outcome = policy.run(|| {
            count += 1;
            if count > 3 { Ok(()) } else { Err(error.clone()) }
        });
        (count, outcome.is_ok())
    }

    #[test]
    fn pauses_double_with_jitter_and_never_pass_the_limit() {
        let mut backoff = Backoff::new(Duration::from_secs(4), Duration::from_secs(32));
        for (least, most) in [(3, 5), (6, 10), (12, 20), (24, 32), (24, 32)] {
            let pauses: Vec<_> = (0..200).map(|_| backoff.pause()).collect();
            let allowed = Duration::from_secs(least)..=Duration::from_secs(most);
            assert!(pauses.iter().all(|pause| allowed.contains(pause)), "{pauses:?}");
            assert!(pauses.iter().any(|pause| *pause != pauses[0]));
            backoff.lengthen();
        }
    }

    #[test]
    fn only_transient_errors_are_tried_again() {
        let policy = RetryPolicy::new(&Stop::default());
        assert_eq!(attempts_of(&policy, &error!(Timeout, "away")), (4, true));
        assert_eq!(attempts_of(&policy, &error!(Output, "full")), (1, false));
        assert_eq!(attempts_of(&policy, &error!(Output, "cut off").transient_if(&[ErrorKind::Output])), (4, true));
    }

    #[test]
    fn the_limit_holds_until_a_follower_begins_and_a_stop_always_does() {
        let (mut policy, away) = (RetryPolicy { attempts: Some(2), ..RetryPolicy::default() }, error!(Timeout, "away"));
        policy.begin(false);
        assert_eq!(attempts_of(&policy, &away), (2, false));
        policy.begin(true);
        assert_eq!(attempts_of(&policy, &away), (4, true));
        policy.stop.request();
        assert_eq!(attempts_of(&policy, &away), (1, false));
    }
}
