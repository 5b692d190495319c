//! The keys that may open a transaction which was journaled encrypted: the one given for the input, then the site's.

use super::select::entry::{Entry, for_each_entry};
use crate::base::crypto::Key;
use crate::base::{ErrorKind, Result};
use crate::change::Transaction;
use crate::change::seal::Envelope;
use crate::site::Site;

pub(crate) struct Keyring {
    envelopes: Vec<Envelope>,
    /// The first key was given. It may be meant only for the stream around the transactions.
    has_given: bool,
}

impl Keyring {
    /// Unless a key `is_needed`, a site that has none leaves encrypted what the given one does not open.
    pub(crate) fn new(given: Option<&Key>, site: &Site, is_needed: bool) -> Self {
        let own = Some(site.key()).filter(|key| is_needed || key.exists());
        let envelopes = given.cloned().into_iter().chain(own).map(|key| Envelope::new(key, site.home())).collect();
        Self { envelopes, has_given: given.is_some() }
    }

    /// The transaction in the clear, with the number of the key that opened it, if one did.
    pub(crate) fn open<'a>(&'a mut self, transaction: Transaction<'a>) -> Result<(Transaction<'a>, Option<usize>)> {
        if transaction.sealed_paths()?.is_some() {
            for (number, envelope) in self.envelopes.iter_mut().enumerate() {
                match envelope.open(transaction) {
                    Err(error) if error.kind() == ErrorKind::WrongKey && self.has_given && number == 0 => {}
                    outcome => return outcome.map(|opened| (opened, Some(number))),
                }
            }
        }
        Ok((transaction, None))
    }

    /// Encrypts with the key of that number, if there is one.
    pub(super) fn seal<'a>(&'a mut self, transaction: Transaction<'a>, number: usize) -> Result<Transaction<'a>> {
        let Some(envelope) = self.envelopes.get_mut(number) else { return Ok(transaction) };
        Ok(transaction.with_body(envelope.seal(transaction.body)?))
    }

    /// Visits each entry of a transaction, in the clear where it can be had.
    pub(crate) fn for_each_entry(
        &mut self,
        transaction: &Transaction<'_>,
        visit: impl FnMut(&Entry<'_>) -> Result<()>,
    ) -> Result<()> {
        for_each_entry(&self.open(*transaction)?.0, visit)
    }
}
