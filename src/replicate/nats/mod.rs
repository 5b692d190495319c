//! JetStream as an input and an output.
//!
//! A batch of transactions is one whole stream of ours, cut into as many messages as it needs. Each message starts
//! with a label. A batch counts only once its last message is there, so one that a crash cut off is passed over.

#[cfg(feature = "nats")]
pub(crate) mod client;
mod publish;
mod read;

use std::path::PathBuf;

pub(super) use self::client::Address;
use self::client::Link;
pub(super) use self::publish::Publishing;
pub(super) use self::read::Reading;
use super::spec::Spec;
use crate::base::stored::{Format, HEADER_BYTES};
use crate::base::{Result, error, fail};
use crate::change::{HistoryId, Position, Seq};

const FORMAT: Format = Format { magic: *b"RFWDNATS", version: 1, name: "message" };

#[derive(Clone, Copy, Debug)]
struct Label {
    /// Random, and the same in all the messages of a batch.
    batch: u64,
    /// Counts them from 0.
    part: u64,
    is_last: bool,
    /// The positions before and after the batch.
    start: Position,
    end: Position,
}

impl Label {
    fn encode(&self) -> [u8; HEADER_BYTES] {
        let (Self { batch, part, is_last, start, end }, [low, high]) = (*self, self.start.history.to_words());
        FORMAT.header(&[batch, part, is_last.into(), low, high, start.seq.0, start.checksum, end.seq.0, end.checksum])
    }

    fn of(number: u64, message: &[u8]) -> Result<Self> {
        let fields = FORMAT.fields(message.first_chunk().unwrap_or(&[0; HEADER_BYTES]));
        let [batch, part, is_last, low, high, rest @ ..] =
            fields.map_err(|error| error.within(format_args!("message {number}")))?;
        let history = HistoryId::from_words([low, high]);
        let [start, end] = [0, 2].map(|at| Position { history, seq: Seq(rest[at]), checksum: rest[at + 1] });
        Ok(Self { batch, part, is_last: is_last != 0, start, end })
    }

    /// The label of a message, unless the stream's limits have discarded it.
    fn fetch(link: &Link, number: u64) -> Result<Option<Self>> {
        link.message(number)?.map(|message| Self::of(number, &message)).transpose()
    }
}

pub(super) fn take_address(spec: &mut Spec) -> Result<Address> {
    let mut text = |word| spec.take(word, |text| Ok(text.to_owned()));
    let (urls, stream) =
        text("url")?.zip(text("stream")?).ok_or_else(|| error!(Usage, "set=nats needs url= and stream="))?;
    let mut address = Address::new(&urls, stream)?;
    (address.credentials, address.authorities) = (spec.take_path("credentials")?, spec.take_path("cafile")?);
    address.identity = match (spec.take_path("certfile")?, spec.take_path("certkey")?) {
        (None, Some(_)) => fail!(Usage, "certkey= needs certfile="),
        (certificate, key) => certificate.map(|certificate: PathBuf| (certificate.clone(), key.unwrap_or(certificate))),
    };
    Ok(address)
}
