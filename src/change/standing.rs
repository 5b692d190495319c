//! Exactly once: what a copy that stands at one position does with a transaction at another.

use super::{Link, Position, Seq};
use crate::error::{Result, fail};

/// Whether a copy at `here` lacks the transaction at `next`, whose file was last changed by `previous`.
/// It is an error if the copy cannot take that transaction next. A base needs nothing before it.
pub(crate) fn needs(here: Position, next: Position, previous: Option<Link>, is_base: bool) -> Result<bool> {
    if here.history != next.history {
        fail!(
            Foreign,
            "it is a copy from history {}, not from {}; name another target with rename=",
            here.history,
            next.history
        );
    }
    let follows = previous.map_or(is_base, |link| link == here.link());
    let previous = previous.map_or(Seq(0), |link| link.seq);
    match () {
        () if next.seq < here.seq || next == here => Ok(false),
        () if next.seq > here.seq && (follows || (is_base && previous > here.seq)) => Ok(true),
        () if previous > here.seq => fail!(
            Gap,
            "it stands at transaction {}, but transaction {} follows {previous}; send from start=seq:{}, with set=archive if need be",
            here.seq,
            next.seq,
            here.seq.next()
        ),
        () => fail!(
            Fork,
            "it has a transaction {} that this journal does not have; move it away and copy it afresh",
            here.seq
        ),
    }
}
