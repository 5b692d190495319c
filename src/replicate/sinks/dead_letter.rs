//! Dead letters: transactions that conflict with their target are kept in a file, and the transfer goes on.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::base::{Error, IoContext, Result, file};
use crate::change::{Builder, Change, Transaction};
use crate::records::files::DataFile;
use crate::records::{Durability, RecordFile};
use crate::replicate::select::entry::{Entry, for_each_entry};
use crate::replicate::select::filter::Omissions;
use crate::replicate::{BoxedSink, Layer};
use crate::site::Site;

/// Where the changes that were not applied are kept: a record file, or else a file of JSON lines.
#[derive(Clone)]
pub(crate) struct ErrorFile {
    site: Site,
    file: RecordFile,
    has_records: bool,
}

impl ErrorFile {
    pub(crate) fn open(site: &Site, path: &Path) -> Result<Self> {
        let has_records = DataFile::open(path).is_ok_and(|found| found.is_some());
        let opened = Self { site: site.clone(), file: RecordFile::at(path)?, has_records };
        if !has_records {
            // Lines would ruin a database that was named by mistake.
            let mut first = [b'{'];
            if file::NamedFile::read_only(path).and_then(|found| found.read_at(&mut first, 0)).is_ok() && first != *b"{"
            {
                crate::base::error::fail!(
                    Usage,
                    "{} is neither a record file nor JSON lines; name another error file",
                    path.display()
                );
            }
            opened.lines()?;
        }
        Ok(opened)
    }

    fn lines(&self) -> Result<std::fs::File> {
        let path = self.file.path();
        std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(path).cannot("open", path)
    }

    /// Returns when the transaction is on disk there.
    fn keep(&self, transaction: &Transaction<'_>, cause: &Error) -> Result<()> {
        let (cause, path) = (cause.to_string(), self.file.path());
        let describe =
            |entry: &Entry<'_>| serde_json::Value::from(Entry { error: Some(&cause), ..*entry }.to_json()).to_string();
        if self.has_records {
            let mut session = self.site.session()?;
            let mut kept = session.begin()?;
            for_each_entry(transaction, |entry| {
                kept.write(&self.file, entry.id().as_bytes(), describe(entry).as_bytes())
            })?;
            kept.commit(Durability::Synced)?;
            return session.close();
        }
        let mut lines = self.lines()?;
        for_each_entry(transaction, |entry| {
            lines.write_all((describe(entry) + "\n").as_bytes()).cannot("write", path)
        })?;
        lines.sync_data().cannot("sync", path).and_then(|()| file::sync_name(path))
    }
}

/// Keeps in `file` each transaction that does not fit `sink`, and then calls `tell`, whose error ends the transfer.
pub(crate) fn dead_letters(
    file: ErrorFile,
    mut tell: impl FnMut(&Error) -> Result<()> + Send + 'static,
    sink: BoxedSink,
) -> BoxedSink {
    let (mut builder, mut omissions) = (Builder::new(file.site.home()), Omissions::default());
    Box::new(Layer::new(sink, move |sink, transaction| {
        let mut filtered = *transaction;
        if !omissions.is_empty() {
            builder.begin(&transaction.origin()?)?;
            match transaction.database()? {
                Some((database, changes)) => builder
                    .push(&omissions.mark_filtered(&Change::Database(database)))
                    .and_then(|()| builder.push_rest(&changes))?,
                None => {
                    transaction.changes().try_for_each(|change| builder.push(&omissions.mark_filtered(&change?)))?
                }
            }
            filtered = transaction.with_body(builder.finish()?);
        }
        match sink.write(&filtered) {
            Err(cause) if cause.is_conflict => {
                filtered.changes().try_for_each(|change| change.map(|change| omissions.omit(&change)))?;
                file.keep(transaction, &cause)
                    .map_err(|error| error.within(format_args!("{cause}; and it cannot be set aside")))?;
                tell(&cause).map(|()| false)
            }
            outcome => outcome,
        }
    }))
}
