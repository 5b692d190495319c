//! Times. They serve for searching and showing, and never for order: a clock may step back.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Microseconds since 1970, UTC. It prints in RFC 3339 form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    /// The system clock's reading.
    pub fn now() -> Self {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime);
        Self(now.tv_sec * 1_000_000 + now.tv_nsec / 1000)
    }

    /// How old it is at `now`. A time that is still to come has no age.
    pub(crate) fn age_at(self, now: Self) -> Duration {
        Duration::from_micros(now.0.saturating_sub(self.0).max(0) as u64)
    }
}

impl Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(timestamp) => write!(formatter, "{timestamp:.6}"),
            Err(_) => write!(formatter, "{} microseconds", self.0),
        }
    }
}
