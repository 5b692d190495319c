//! A session's means of appending to the journal.

use std::path::{Path, PathBuf};

use crate::base::{Result, Stop};
use crate::change::{Builder, Change, Mark, Origin, Seq};
use crate::journal::Appender;

pub(super) struct Writer {
    home: PathBuf,
    pub(super) appender: Option<Appender>,
    pub(super) origin: Origin<'static>,
    /// For the changes of logged files, and for those of the rest.
    pub(super) builders: [Builder; 2],
}

impl Writer {
    pub(super) fn new(home: &Path) -> Self {
        Self {
            home: home.to_owned(),
            appender: None,
            origin: Origin::here(0),
            builders: [Builder::new(home), Builder::new(home)],
        }
    }

    /// Starts a transaction in the first builder.
    #[inline]
    pub(super) fn begin(&mut self, stop: &Stop) -> Result<(&mut Appender, &mut Builder)> {
        let appender = match &mut self.appender {
            Some(appender) => appender,
            none => none.insert(crate::site::open_journal(&self.home)?.appender(stop.clone())?),
        };
        appender.stamp(&mut self.origin)?;
        self.builders[0].begin(&self.origin).map(|()| (appender, &mut self.builders[0]))
    }

    pub(super) fn mark(&mut self, mark: Mark, text: &str, stop: &Stop) -> Result<Seq> {
        let (appender, builder) = self.begin(stop)?;
        builder.push(&Change::Mark(mark, text))?;
        appender.append(builder.finish()?).map(|position| position.seq)
    }

    /// Journals a mark, unless that means waiting.
    pub(super) fn try_mark(&mut self, mark: Mark, text: &str) -> Result<()> {
        let (appender, builder) = self.begin(&Stop::default())?;
        builder.push(&Change::Mark(mark, text))?;
        appender.try_append(builder.finish()?).map(drop)
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.appender.as_ref().map_or(Ok(()), |appender| appender.journal().sync())
    }
}
