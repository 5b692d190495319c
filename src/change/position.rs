//! Positions in a history.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Link;

/// A transaction's number. Numbers start at 1 and have no gaps; 0 stands before the first transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seq(pub u64);

impl Seq {
    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The number before this one.
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// Names the transactions from this one to `last`, for a message.
    pub(crate) fn through(self, last: Self) -> String {
        if self == last { format!("transaction {self}") } else { format!("transactions {self}-{last}") }
    }
}

impl Display for Seq {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The random name of one unbroken line of transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HistoryId(pub(crate) [u8; 16]);

impl HistoryId {
    pub(crate) fn to_words(self) -> [u64; 2] {
        let number = u128::from_le_bytes(self.0);
        [number as u64, (number >> 64) as u64]
    }

    pub(crate) fn from_words([low, high]: [u64; 2]) -> Self {
        Self((u128::from(high) << 64 | u128::from(low)).to_le_bytes())
    }
}

impl Display for HistoryId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for HistoryId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(|number| Self(number.to_be_bytes()))
    }
}

impl TryFrom<String> for HistoryId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<HistoryId> for String {
    fn from(history: HistoryId) -> Self {
        history.to_string()
    }
}

/// A point between two transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The history that the point is in.
    pub history: HistoryId,
    /// The last transaction before the point.
    pub seq: Seq,
    /// A checksum of every transaction up to the point, which tells forks apart.
    pub checksum: u64,
}

impl Position {
    /// A position in no history.
    pub(crate) const NOWHERE: Self = Self { history: HistoryId([0; 16]), seq: Seq(0), checksum: 0 };

    /// The four fields that a binary header has for it.
    pub(crate) fn to_words(self) -> [u64; 4] {
        let [low, high] = self.history.to_words();
        [low, high, self.seq.0, self.checksum]
    }

    pub(crate) fn from_words([low, high, seq, checksum]: [u64; 4]) -> Self {
        Self { history: HistoryId::from_words([low, high]), seq: Seq(seq), checksum }
    }

    /// The transaction before this point, as a link in a file's chain.
    #[doc(hidden)]
    pub fn link(self) -> Link {
        Link { seq: self.seq, checksum: self.checksum, filtered: 0 }
    }
}
