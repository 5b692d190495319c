//! The SQL functions that a plan's triggers and definitions call. Most take the number of a slot first.

use std::sync::{Arc, Mutex, MutexGuard};

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Assign, ToSql};

use super::agreement;
use super::library::{Evaluator, Library, VARIABLE};
use super::proof::REQUIRE;
use crate::base::text::printable;
use crate::base::{Result, error, locked};
use crate::change::{Encoding, Value};
use crate::sqlite::{Parameter, borrowed_value};

/// The value of an expression in the application's library, from the columns that it names.
pub(super) const EVALUATE: &str = "_rollforward_evaluate";
/// Notes the value that a stored column has in a row which is about to be updated, and then its inputs.
pub(super) const KEEP: &str = "_rollforward_keep";
/// Whether the value of a stored column is known for these inputs, and that value.
pub(super) const IS_KNOWN: &str = "_rollforward_is_known";
pub(super) const KNOWN: &str = "_rollforward_known";
/// What the message of every refusal has, by which it is told from SQLite's own errors.
pub(super) const REFUSAL: &str = "the application's SQLite";

/// The inputs of a stored column, and the value that the application gave it.
pub(super) type Fact = (Vec<Value<'static>>, Value<'static>);

pub(super) enum Slot {
    Stored {
        kept: Option<Fact>,
        journaled: Option<Fact>,
    },
    Foreign {
        subject: String,
        library: &'static Library,
        setup: Vec<String>,
        steps: Vec<String>,
        ready: Option<Evaluator>,
    },
}

#[derive(Clone, Default)]
pub(super) struct Slots(Arc<Mutex<Vec<Slot>>>);

struct Output(Value<'static>);

impl ToSql for Output {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        Parameter(&self.0, Encoding::Utf8).to_sql(slot)
    }
}

impl Slots {
    pub(super) fn lock(&self) -> MutexGuard<'_, Vec<Slot>> {
        locked(&self.0)
    }

    pub(super) fn add(&self, slot: Slot) -> usize {
        let mut slots = self.lock();
        slots.push(slot);
        slots.len() - 1
    }

    pub(super) fn register(&self, connection: &Connection) -> Result<()> {
        type Function = fn(&mut Slot, &[Value<'_>]) -> Result<Value<'static>>;
        let functions: [(&str, Function); 4] = [
            (EVALUATE, evaluate),
            (KEEP, keep),
            (IS_KNOWN, |slot, inputs| Ok(Value::Integer(known(slot, inputs).is_some().into()))),
            (KNOWN, |slot, inputs| Ok(known(slot, inputs).cloned().unwrap_or(Value::Null))),
        ];
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
        for (name, function) in functions {
            let slots = self.clone();
            // A definition may call only deterministic functions. Each statement writes one row, or keeps anew.
            let flags = if name == KEEP { flags } else { flags | FunctionFlags::SQLITE_DETERMINISTIC };
            connection.create_scalar_function(name, -1, flags, move |context| {
                let (mut slots, values) = (slots.lock(), arguments(context));
                let outcome = match values.split_first() {
                    Some((Value::Integer(number), rest)) if let Some(slot) = slots.get_mut(*number as usize) => {
                        function(slot, rest)
                    }
                    _ => Err(error!(Failed, "{name} is not for applications")),
                };
                outcome.map(Output).map_err(|cause| failure(cause.message()))
            })?;
        }
        Ok(connection.create_scalar_function(REQUIRE, -1, flags, |context| require(&arguments(context)))?)
    }
}

/// SQLite would get no message at all if a value in it had a NUL.
fn failure(message: &str) -> rusqlite::Error {
    rusqlite::Error::UserFunctionError(printable(message).into_owned().into())
}

fn arguments<'a>(context: &'a Context<'_>) -> Vec<Value<'a>> {
    (0..context.len()).map(|place| borrowed_value(context.get_raw(place))).collect()
}

fn require(arguments: &[Value<'_>]) -> rusqlite::Result<bool> {
    let [Value::Text(subject), Value::Text(rule), values @ ..] = arguments else { return Ok(false) };
    let [subject, rule] = [subject, rule].map(|text| String::from_utf8_lossy(text));
    if agreement::holds(&rule, values) {
        return Ok(true);
    }
    let values = values.iter().map(Value::to_string).collect::<Vec<_>>().join(", ");
    let step = if rule.contains(' ') { format!("{rule} {values}") } else { format!("{rule}({values})") };
    let message = format!(
        "{subject} depends on {step}, for which {REFUSAL} may have another result than the bundled {}; \
         set {VARIABLE} to the application's library, such as libsqlite3.so.0, and try again",
        rusqlite::version()
    );
    Err(failure(&message))
}

fn keep(slot: &mut Slot, values: &[Value<'_>]) -> Result<Value<'static>> {
    if let (Slot::Stored { kept, .. }, [value, inputs @ ..]) = (slot, values) {
        *kept = Some((inputs.iter().map(Value::to_static).collect(), value.to_static()));
    }
    Ok(Value::Null)
}

/// The row's own value comes first, since SQLite leaves the column's indexes alone if its inputs stay.
fn known<'a>(slot: &'a Slot, inputs: &[Value<'_>]) -> Option<&'a Value<'static>> {
    let Slot::Stored { kept, journaled } = slot else { return None };
    kept.iter().chain(journaled).find(|(given, _)| given[..] == *inputs).map(|(_, value)| value)
}

fn evaluate(slot: &mut Slot, values: &[Value<'_>]) -> Result<Value<'static>> {
    let Slot::Foreign { subject, library, setup, steps, ready } = slot else { return Ok(Value::Null) };
    let mut run = || match ready {
        Some(evaluator) => evaluator.evaluate(values),
        None => ready.insert(Evaluator::new(library, setup, steps)?).evaluate(values),
    };
    run().map_err(|cause| cause.within(format_args!("{REFUSAL}, which {VARIABLE} names, cannot compute {subject}")))
}
