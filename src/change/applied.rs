//! Exactly once: what a copy that stands at one position does with a transaction at another.

use super::{Link, Position, Seq, Transaction};
use crate::base::error::{Result, error, fail};

/// Whether a copy at `here` lacks `transaction`, whose file was last changed by `previous`.
/// It is an error if the copy cannot take that transaction next. A base needs nothing before it.
pub(crate) fn needs(
    here: Position,
    transaction: &Transaction<'_>,
    previous: Option<Link>,
    is_base: bool,
) -> Result<bool> {
    let next = transaction.position;
    match transaction.parent.filter(|parent| parent.history == here.history) {
        _ if here.history == next.history => {}
        Some(parent) if here.seq > parent.seq => return Err(diverged(parent, here.seq)),
        Some(_) if is_base => return Ok(true),
        Some(parent) => {
            return Err(error!(
                Gap,
                "it is from before the failover, and needs the new primary's base; use set=archive"
            )
            .resuming_after(parent.seq.0));
        }
        None => fail!(
            Foreign,
            "it is a copy from history {}, not from {}; name another target with rename=",
            here.history,
            next.history
        ),
    }
    let is_filtered = |link: Link| here.seq < link.seq && link.seq.0 - here.seq.0 <= link.filtered;
    let follows = previous.map_or(is_base || here.seq == Seq(0), |link| {
        (link.seq, link.checksum) == (here.seq, here.checksum) || is_filtered(link)
    });
    let (at, previous) = (here.seq, previous.map_or(Seq(0), |link| link.seq));
    match () {
        () if next.seq < at || next == here => Ok(false),
        () if next.seq > at && (follows || (is_base && previous > at)) => Ok(true),
        () if previous > at => {
            let gap = error!(Gap, "it stands at transaction {at}, but transaction {} follows {previous}", next.seq);
            Err(gap
                .hint(format_args!("send from start=seq:{}, with set=archive if need be", at.next()))
                .resuming_after(at.0))
        }
        () => fail!(Fork, "it has a transaction {at} that this journal does not have; move it away and copy it afresh"),
    }
}

/// The error for an old primary, or a copy of it, that went on to `last` after its standby took over at `parent`.
pub(crate) fn diverged(parent: Position, last: Seq) -> crate::Error {
    let first = parent.seq.next();
    let fork = error!(
        Fork,
        "the standby was promoted after transaction {}, and never got {}",
        parent.seq,
        first.through(last)
    );
    fork.hint(format_args!("the old primary keeps them, and lists them with 'jloglist set=archive start=seq:{first}'"))
}
