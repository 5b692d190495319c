//! Stopping a recovery at a missing log, and what can be done with it afterwards.

use std::ffi::OsString;

use serde_json::json;

use super::{Action, EntryPoint, Orders};
use crate::base::text::{parse_keyword, parse_switch};
use crate::base::{Error, Result, error};
use crate::cli::print::notice;
use crate::cli::script::Script;
use crate::recover::restart::Suspended;

impl Orders<'_> {
    /// Finds the suspended recovery that an entry point is about.
    fn suspended(&self, terminal: &mut Script) -> Result<Suspended> {
        let find = |name: Option<&OsString>| {
            let maintenance = &self.arguments.maintenance;
            let named = name.map(|name| maintenance.open(name, self.site)).transpose()?;
            Suspended::find(self.site, named, maintenance.word().as_deref())
        };
        match find(self.arguments.db.as_ref()) {
            Err(_)
                if self.arguments.db.is_none() && terminal.is_interactive() && Suspended::are_several(self.site)? =>
            {
                find(terminal.answer("WHICH DATABASE? ")?.as_ref())
            }
            outcome => outcome,
        }
    }

    pub(super) fn enter(&mut self, entry: EntryPoint) -> anyhow::Result<()> {
        let mut terminal = Script::input(&self.stop);
        let (suspended, commands) = (self.suspended(&mut terminal)?, &self.arguments.command);
        let restart = (entry != EntryPoint::Purge).then(|| suspended.read()).transpose()?;
        let verb = if entry == EntryPoint::Restart { "TO BE RESTARTED" } else { "NO LONGER SUSPENDED" };
        let names: Vec<_> =
            suspended.databases.iter().map(|database| format!("    {}", database.path.display())).collect();
        let list = |orders: &Self| {
            orders
                .say(format_args!("DATABASE(S) {verb}:"))
                .and_then(|()| names.iter().try_for_each(|name| orders.say(name)))
        };
        let Some(restart) = restart.filter(|_| entry == EntryPoint::Restart) else {
            if !commands.is_empty() || !self.arguments.log.is_empty() || self.arguments.dry_run {
                return Err(error!(Usage, "ABORT and PURGE take no -c, --log or --dry-run").into());
            }
            let databases = suspended.databases.iter().map(|one| json!({ "database": one.path.to_string_lossy() }));
            let action = if entry == EntryPoint::Abort { "abort" } else { "purge" };
            let outcome = json!({ "action": action, "databases": databases.collect::<Vec<_>>() });
            suspended.end(self.site, entry == EntryPoint::Abort).and_then(|()| list(self))?;
            return Ok(self.report.borrow_mut().outcome(&outcome)?);
        };
        list(self)?;
        if terminal.is_interactive() && commands.is_empty() {
            let answer = terminal.answer("CONTINUE WITH RECOVERY (N/Y)? ")?.unwrap_or_default();
            if !parse_switch(&answer.to_string_lossy()).unwrap_or(false) {
                return Err(error!(Interrupted, "the recovery stays suspended").into());
            }
        }
        if self.arguments.log.is_empty() {
            self.log = restart.log();
        }
        (self.control, self.files, self.action, self.databases) =
            (restart.control, restart.files, Some(Action::Restart), suspended.databases);
        if commands.is_empty() {
            Ok(self.run(0, &mut terminal)?)
        } else {
            self.obey(&mut Script::new(commands.clone(), &self.stop))
        }
    }
}

pub(super) fn ask_to_continue(gap: &Error, script: &mut Script) -> Result<bool> {
    notice(format_args!("UNABLE TO OPEN LOG FILE: {gap}"));
    loop {
        let Some(reply) = script.answer("REPLY 'CONTINUE' OR 'STOP': ")? else { return Ok(false) };
        if let Ok(continues) = parse_keyword(&reply.to_string_lossy(), &[("CONTINUE", true), ("STOP", false)]) {
            return Ok(continues);
        }
    }
}
