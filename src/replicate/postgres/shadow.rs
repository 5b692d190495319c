//! The sink of a shadowing import into PostgreSQL. Each SQLIN entry is one feeder, named by its node and partitions.
//!
//! An export filters out transactions, so a transaction may link to one that never arrives. The stream itself has no
//! gaps and starts at the feeder's position, so each transaction is relinked to the one before it in the stream.

use std::path::{Path, PathBuf};

use super::sink::PostgresSink;
use super::{Address, Server};
use crate::base::retry::RetryPolicy;
use crate::base::{Result, Stop, fail};
use crate::change::{Builder, Change, Database, HistoryId, Origin, Position, Transaction};
use crate::journal::stream::Preamble;
use crate::replicate::Sink;
use crate::replicate::sinks::batch::as_output_error;

pub(crate) struct ShadowSink {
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

impl ShadowSink {
    pub(crate) fn open(url: &str, node: &str, spool_folder: &Path, stop: &Stop) -> Result<Self> {
        let (address, builder, spool_folder) = (Address::parse(url)?, Builder::new(spool_folder), spool_folder.into());
        Ok(Self { address, node: node.to_owned(), spool_folder, builder, stop: stop.clone(), connection: None })
    }

    /// Connects for a stream of the sorted `partitions` from the database with `home` and `id`. Gives its position.
    pub(crate) fn connect(
        &mut self,
        history: HistoryId,
        home: u32,
        id: &str,
        partitions: &[u32],
    ) -> Result<Option<Position>> {
        let list: Vec<_> = partitions.iter().map(u32::to_string).collect();
        let feeder = PathBuf::from(format!("{}:{}", self.node, list.join(",")));
        // The export tries again for as long as it takes, and the status says why meanwhile.
        let retry = RetryPolicy { attempts: Some(1), stop: self.stop.clone() };
        let mut server = Server::connect(&self.address, retry).map_err(as_output_error)?;
        if let Some(other) = server.rival(home, id, history, &feeder).map_err(as_output_error)? {
            fail!(
                Foreign,
                "duplicate partition or id: row {other} of _rollforward_position has {home} or '{id}', from another journal or entry; \
                 give each DBE its own, or delete that row and its data"
            );
        }
        let position = server.position(history, &feeder).map_err(as_output_error)?;
        let sink = PostgresSink::onto(server, &self.spool_folder);
        self.connection = Some(Connection { sink, feeder, home, position });
        Ok(position)
    }
}

impl Sink for ShadowSink {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        self.connection.as_mut().map(|connection| &mut connection.sink as _)
    }

    fn begin(&mut self, opening: Preamble) -> Result<()> {
        let (here, start) = (self.connection.as_ref().and_then(|open| open.position), opening.start);
        if let Some(Position { seq, .. }) = here.filter(|here| *here != start) {
            fail!(Gap, "the server stands at transaction {seq}, but {} sends from {}", self.node, start.seq);
        }
        Ok(())
    }

    /// Even an empty transaction moves the position, since the export keeps nothing that has been confirmed.
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let Some(Connection { sink, feeder, home, position }) = &mut self.connection else {
            unreachable!("a stream follows a connection")
        };
        let changes = transaction.database()?.map(|(_, changes)| changes);
        self.builder.begin(&Origin { partition: *home, position: None, ..transaction.origin()? })?;
        self.builder.push(&Change::Database(Database::new(feeder, position.map(Position::link))))?;
        changes.clone().into_iter().flatten().try_for_each(|change| self.builder.push(&change?))?;
        *position = Some(transaction.position);
        sink.write(&transaction.with_body(self.builder.finish()?)).map(|_| changes.is_some())
    }
}
