//! What an import asks of the database that it writes to.

use super::protocol::{Offer, Welcome};
use crate::base::Result;
use crate::replicate::Sink;

/// A target commits its position with the rows, and [`Sink::sync`] says when it has.
///
/// It is given every transaction of the exporting journal, in order; those with nothing for it are empty. After an
/// error of kind `Output` the export connects again, and any other error ends the import.
pub(super) trait Target: Sink {
    /// Gives its applied positions, before each stream. `offer` names only the partitions that the entry allows.
    fn welcome(&mut self, offer: &Offer) -> Result<Welcome>;
}

#[cfg(feature = "postgres")]
impl Target for crate::replicate::postgres::shadow::ShadowSink {
    fn welcome(&mut self, offer: &Offer) -> Result<Welcome> {
        let mut partitions = offer.partitions.clone();
        partitions.sort();
        let position = self.connect(offer.history, offer.home, &offer.id, &partitions)?;
        let positions = partitions.into_iter().map(|partition| (partition, position)).collect();
        Ok(Welcome { positions, wants_base: position.is_none(), fingerprint: None })
    }
}
