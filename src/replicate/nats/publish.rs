//! The output to JetStream. Each message says which number it must get, so none is stored twice or out of order.

use std::io::{self, Write};

use super::client::{Address, Inlet, Link};
use super::{Label, take_address};
use crate::base::os::random_word;
use crate::base::retry::RetryPolicy;
use crate::base::stored::HEADER_BYTES;
use crate::base::{Error, Result, error, fail};
use crate::change::{HistoryId, Position, Transaction};
use crate::journal::stream::{Ending, Preamble, StreamWriter};
use crate::replicate::BoxedSink;
use crate::replicate::sinks::batch::{Destination, DestinationSink, as_output_error};
use crate::replicate::sinks::stream::Packing;
use crate::replicate::spec::Spec;
use crate::site::Site;

const MESSAGE_MAX_BYTES: usize = 512 << 10;
const MESSAGE_MIN_BYTES: usize = 512;

#[derive(Clone)]
pub(in crate::replicate) struct Publishing {
    address: Address,
    packing: Packing,
    replicas: Option<u8>,
}

impl Publishing {
    pub(in crate::replicate) fn parse(spec: &mut Spec, packing: Packing) -> Result<Self> {
        let count = |text: &str| {
            text.parse()
                .ok()
                .filter(|count| (1..=5).contains(count))
                .ok_or_else(|| error!(Usage, "'{text}' is not from 1 to 5"))
        };
        Ok(Self { address: take_address(spec)?, packing, replicas: spec.take("replicas", count)? })
    }

    pub(in crate::replicate) fn open(&self, site: &Site, retry: RetryPolicy) -> Result<BoxedSink> {
        if self.packing.encrypts {
            self.packing.key.check()?;
        }
        let connect = || {
            let link = Link::connect(&self.address)?;
            let (inlet, state) = link.inlet(self.replicas)?;
            if inlet.message_max_bytes < MESSAGE_MIN_BYTES {
                fail!(Usage, "its messages are too small; allow at least 1KiB");
            }
            let last = if state.messages > 0 { Label::fetch(&link, state.last)? } else { None };
            let end = last.map(|label| if label.is_last { label.end } else { label.start });
            Ok(Publisher { terms: self.clone(), link, inlet, last_number: state.last, end })
        };
        let publisher = retry.run(|| connect().map_err(|error| error.within(self.address.name())));
        Ok(Box::new(DestinationSink::new(publisher.map_err(as_output_error)?, None, site.home(), retry)))
    }
}

struct Publisher {
    terms: Publishing,
    link: Link,
    inlet: Inlet,
    /// The number of the stream's last message, and the position after its last whole batch.
    last_number: u64,
    end: Option<Position>,
}

impl Destination for Publisher {
    const BATCH_BYTES: u64 = 1 << 20;

    fn name(&self) -> String {
        self.terms.address.name()
    }

    fn end(&mut self, history: HistoryId, _: &RetryPolicy) -> Result<Option<Position>> {
        Ok(self.end.filter(|end| end.history == history))
    }

    fn store(&mut self, preamble: Preamble, batch: &[Transaction<'_>], retry: &RetryPolicy) -> Result<()> {
        let end = batch[batch.len() - 1].position;
        // A promoted standby takes over the stream of its old primary.
        let is_ours =
            |history| history == end.history || preamble.parent.is_some_and(|parent| parent.history == history);
        if let Some(other) = self.end.filter(|held| !is_ours(held.history)) {
            fail!(Foreign, "{} holds history {}, not {}; name another stream", self.name(), other.history, end.history);
        }
        let Packing { compresses: compressed, encrypts: encrypted, key } = self.terms.packing.clone();
        let label = Label { batch: random_word()?, part: 0, is_last: false, start: preamble.start, end };
        let cutter = Cutter { publisher: self, retry, label, message: vec![0; HEADER_BYTES] };
        let write = || {
            let mut writer = StreamWriter::new(cutter, &Preamble { compressed, encrypted, ..preamble }, &key)?;
            batch.iter().try_for_each(|transaction| writer.write(transaction))?;
            writer.finish(Ending::Complete)
        };
        write().map_err(Error::from_io)?.publish(true)?;
        self.end = Some(end);
        Ok(())
    }
}

/// Cuts the bytes of a batch into messages.
struct Cutter<'a> {
    publisher: &'a mut Publisher,
    retry: &'a RetryPolicy,
    label: Label,
    /// Starts with room for the label.
    message: Vec<u8>,
}

impl Cutter<'_> {
    fn publish(&mut self, is_last: bool) -> Result<()> {
        self.message[..HEADER_BYTES].copy_from_slice(&Label { is_last, ..self.label }.encode());
        let (publisher, id) = (&*self.publisher, format!("{:016x}-{}", self.label.batch, self.label.part));
        self.retry.run(|| {
            let outcome = publisher.link.publish(&publisher.inlet, publisher.last_number + 1, &id, &self.message);
            outcome.map_err(|error| error.within(publisher.name()))
        })?;
        self.publisher.last_number += 1;
        self.label.part += 1;
        self.message.truncate(HEADER_BYTES);
        Ok(())
    }
}

impl Write for Cutter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let limit = self.publisher.inlet.message_max_bytes.min(MESSAGE_MAX_BYTES);
        if self.message.len() == limit && !bytes.is_empty() {
            self.publish(false)?;
        }
        let count = bytes.len().min(limit - self.message.len());
        self.message.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
