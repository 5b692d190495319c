//! An import into PostgreSQL. All that one entry brings is one feeder there, named by its node and partitions.
//!
//! An export leaves out transactions without saying so in the next one's link. Its stream has no gaps, though, and
//! starts where the feeder stands, so each transaction is linked to the one before it in the stream instead.

use std::path::PathBuf;

use super::import::Target;
use super::protocol::{Offer, Welcome};
use crate::base::error::{Result, fail};
use crate::base::os::Stop;
use crate::base::retry::Patience;
use crate::change::{Builder, Change, Database, Origin, Position, Transaction};
use crate::journal::stream::Preamble;
use crate::replicate::Sink;
use crate::replicate::postgres::sink::PostgresSink;
use crate::replicate::postgres::{Address, Store};
use crate::replicate::sinks::batch::as_output_error;
use crate::site::Site;

pub(super) struct ServerIntake {
    address: Address,
    node: String,
    spool_folder: PathBuf,
    builder: Builder,
    stop: Stop,
    connection: Option<Connection>,
}

/// What lasts for one stream.
struct Connection {
    sink: PostgresSink,
    feeder: PathBuf,
    home: u32,
    position: Option<Position>,
}

impl ServerIntake {
    pub(super) fn open(site: &Site, url: &str, node: &str, stop: &Stop) -> Result<Self> {
        let (address, spool_folder) = (Address::parse(url)?, site.home().to_owned());
        let builder = Builder::new(&spool_folder);
        Ok(Self { address, node: node.to_owned(), spool_folder, builder, stop: stop.clone(), connection: None })
    }
}

impl Target for ServerIntake {
    fn welcome(&mut self, offer: &Offer) -> Result<Welcome> {
        let mut partitions = offer.partitions.clone();
        partitions.sort();
        let list: Vec<_> = partitions.iter().map(u32::to_string).collect();
        let feeder = PathBuf::from(format!("{}:{}", self.node, list.join(",")));
        // The export tries again for as long as it takes, and the status says why meanwhile.
        let patience = Patience { attempts: Some(1), stop: self.stop.clone() };
        let mut store = Store::connect(&self.address, patience).map_err(as_output_error)?;
        if let Some(other) = store.rival(offer.home, &offer.id, offer.history, &feeder).map_err(as_output_error)? {
            fail!(
                Foreign,
                "duplicate partition or id: row {other} of _rollforward_position has {} or '{}', from another journal or entry; \
                 give each DBE its own, or delete that row and its data",
                offer.home,
                offer.id
            );
        }
        let position = store.position(offer.history, &feeder).map_err(as_output_error)?;
        let sink = PostgresSink::onto(store, &self.spool_folder);
        self.connection = Some(Connection { sink, feeder, home: offer.home, position });
        let positions = partitions.into_iter().map(|partition| (partition, position)).collect();
        Ok(Welcome { positions, wants_base: position.is_none(), fingerprint: None })
    }
}

impl Sink for ServerIntake {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        self.connection.as_mut().map(|connection| &mut connection.sink as _)
    }

    fn begin(&mut self, opening: Preamble) -> Result<()> {
        if let Some(here) =
            self.connection.as_ref().and_then(|open| open.position).filter(|here| *here != opening.start)
        {
            fail!(
                Gap,
                "the server stands at transaction {}, but {} sends from {}",
                here.seq,
                self.node,
                opening.start.seq
            );
        }
        Ok(())
    }

    /// Even an empty transaction moves the position, since the export keeps nothing that has been confirmed.
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let Some(Connection { sink, feeder, home, position }) = &mut self.connection else {
            unreachable!("a stream follows a welcome")
        };
        let changes = transaction.database()?.map(|(_, changes)| changes);
        self.builder.begin(&Origin { partition: *home, position: None, ..transaction.origin()? })?;
        self.builder.push(&Change::Database(Database::new(feeder, position.map(Position::link))))?;
        changes.clone().into_iter().flatten().try_for_each(|change| self.builder.push(&change?))?;
        *position = Some(transaction.position);
        sink.write(&transaction.with_body(self.builder.finish()?)).map(|_| changes.is_some())
    }
}
