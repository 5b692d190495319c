//! An exit that is a program: a long-lived child, which gets a JSON line for each call and answers with one.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::event::{PollFd, PollFlags, poll};
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};

use super::sqlca::{self, Status};
use super::{Answer, Call, PROCEDURES, REAPPLY, Record, owned_row};
use crate::base::{Error, IoContext, Result, STOP_CHECK, Stop, error, fail, os};
use crate::change::{Table, Value};
use crate::replicate::select::entry::{row_json, value_json};

const LINE_MAX_BYTES: usize = 256 << 20;
/// An import holds the write lock while it waits.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const END_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Reply {
    action: Option<i32>,
    status: i32,
    error1: i32,
    error2: i32,
    key_col_search: bool,
    before: Option<Map<String, Json>>,
    after: Option<Map<String, Json>>,
    sql: Option<String>,
    parameters: Vec<Json>,
}

pub(super) struct Program {
    child: Child,
    replies: BufReader<ChildStdout>,
    stop: Stop,
}

/// The reverse of [`value_json`].
fn parse_value(json: &Json) -> Result<Value<'static>> {
    let wrapped = |(kind, text): (&String, &Json)| {
        let (text, bytes) = (text.as_str()?, |text| BASE64_STANDARD.decode(text).ok().map(Into::into));
        match kind.as_str() {
            "real" => text.parse().ok().filter(|number: &f64| !number.is_nan()).map(Value::Real),
            "text_b64" => bytes(text).map(Value::Text),
            "utf16le_b64" => bytes(text).map(Value::Utf16),
            "blob_b64" => bytes(text).map(Value::Blob),
            _ => None,
        }
    };
    let value = match json {
        Json::Null => Some(Value::Null),
        Json::Bool(truth) => Some(Value::Integer((*truth).into())),
        Json::Number(number) => number.as_i64().map(Value::Integer).or_else(|| number.as_f64().map(Value::Real)),
        Json::String(text) => Some(Value::Text(text.clone().into_bytes().into())),
        Json::Object(fields) => fields.iter().next().and_then(wrapped),
        Json::Array(_) => None,
    };
    value.ok_or_else(|| error!(Failed, "{json} is not an SQL value"))
}

/// Puts the columns that an exit has named into an image.
fn amend(table: &Table<'_>, image: &mut Option<Vec<Value<'static>>>, columns: Option<Map<String, Json>>) -> Result<()> {
    let Some(columns) = columns else { return Ok(()) };
    let image = image.get_or_insert_with(|| vec![Value::Null; table.columns.len()]);
    for (name, json) in columns {
        let place = table.columns.iter().position(|column| column.name.eq_ignore_ascii_case(&name));
        image[place.ok_or_else(|| error!(Failed, "the change has no column {name}"))?] = parse_value(&json)?;
    }
    Ok(())
}

fn with_status(mut message: Json, status: &Status) -> Json {
    message["sqlcode"] = status.code.into();
    message["sqlerrd3"] = status.rows.into();
    message["sqlwarn"] = String::from_utf8_lossy(&status.warnings(false)).into();
    message["explain"] = status.explanation.as_str().into();
    message
}

fn describe(call: &Call<'_>) -> Json {
    let mut message = json!({
        "exit": PROCEDURES[call.point.index()],
        "record_type": call.record.code(),
        "dbe": call.dbe,
        "user": call.user,
        "commit_time": call.transaction.time.to_string(),
        "partition": call.partition,
        "seq": call.transaction.position.seq,
        "export_node": call.nodes[0],
        "import_node": call.nodes[1],
        "first_time": call.is_first,
        "table": null,
        "before": null,
        "after": null,
    });
    if let Record::Row(table, row) = call.record {
        message["table"] = table.name.as_ref().into();
        message["before"] = row.before.as_deref().map(|values| row_json(table, values)).into();
        message["after"] = row.after.as_deref().map(|values| row_json(table, values)).into();
    }
    with_status(message, &Status::at(call.point))
}

impl Program {
    pub(super) fn start(path: &Path, stop: &Stop) -> Result<Self> {
        let mut command = Command::new(path);
        // In a group of its own, it is not ended by the Ctrl-C that asks this process to stop.
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).spawn().cannot("run", path)?;
        let replies = BufReader::new(child.stdout.take().ok_or_else(|| error!(Failed, "the exit has no output"))?);
        let program = Self { child, replies, stop: stop.clone() };
        if let Some(input) = &program.child.stdin {
            rustix::io::ioctl_fionbio(input, true).map_err(std::io::Error::from).cannot("run", path)?;
        }
        Ok(program)
    }

    /// Closes its input, and kills it if that does not end it.
    fn end(&mut self) -> Error {
        let deadline = Instant::now() + END_TIMEOUT;
        self.child.stdin = None;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        match self.child.kill().and_then(|()| self.child.wait()) {
            Ok(status) => error!(Failed, "it ended without an answer, with {status}"),
            Err(cause) => error!(Failed, "it does not answer: {cause}"),
        }
    }

    fn check_deadline(&self, deadline: Instant) -> Result<()> {
        if self.stop.requested() {
            fail!(Interrupted, "stopped while waiting for its answer");
        }
        if Instant::now() > deadline {
            let seconds = ANSWER_TIMEOUT.as_secs();
            fail!(
                Timeout,
                "it has not answered in {seconds} seconds; it must read each call, and end and flush each line"
            );
        }
        Ok(())
    }

    fn send(&mut self, mut rest: &[u8], deadline: Instant) -> Result<()> {
        while !rest.is_empty() {
            let Some(mut input) = self.child.stdin.as_ref() else { return Err(self.end()) };
            match input.write(rest) {
                Ok(count) => rest = &rest[count..],
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    if poll(&mut [PollFd::new(input, PollFlags::OUT)], Some(&os::timespec(STOP_CHECK))) != Ok(1) {
                        self.check_deadline(deadline)?;
                    }
                }
                Err(_) => return Err(self.end()),
            }
        }
        Ok(())
    }

    /// The next line that is not blank. The last one need not be ended.
    fn receive(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            if !self.replies.buffer().is_empty() || os::is_readable(self.replies.get_ref(), STOP_CHECK) {
                let bytes = self.replies.fill_buf().unwrap_or_default();
                let piece = bytes.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
                let (count, is_whole) = (piece.len(), piece.last().is_none_or(|&byte| byte == b'\n'));
                line.extend_from_slice(piece);
                self.replies.consume(count);
                match is_whole {
                    _ if line.len() > LINE_MAX_BYTES => fail!(Failed, "its answer is over {LINE_MAX_BYTES} bytes long"),
                    true if !line.trim_ascii().is_empty() => return Ok(line),
                    true if count == 0 => return Err(self.end()),
                    true => line.clear(),
                    false => {}
                }
            }
            self.check_deadline(deadline)?;
        }
    }

    fn exchange(&mut self, message: &Json) -> Result<Reply> {
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        let line = self.send(format!("{message}\n").as_bytes(), deadline).and_then(|()| self.receive(deadline))?;
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        serde_json::from_slice(line).map_err(|cause| error!(Failed, "its answer cannot be understood: {cause}"))
    }

    pub(super) fn call(&mut self, call: &Call<'_>) -> Result<Answer> {
        let mut reply = self.exchange(&describe(call))?;
        while let Some(sql) = &reply.sql {
            let (parameters, mut rows) =
                (reply.parameters.iter().map(parse_value).collect::<Result<Vec<_>>>()?, Vec::new());
            let status = sqlca::execute(call.connection, sql, &parameters, |names, values| {
                rows.push(names.iter().cloned().zip(values.iter().map(value_json)).collect::<Json>());
                true
            });
            if status.is_rolled_back {
                fail!(Failed, "its SQL has rolled the transaction back: {}", status.explanation);
            }
            reply = self.exchange(&with_status(json!({ "rows": rows }), &status))?;
        }
        let Reply { action: Some(action), status, error1, error2, key_col_search, before, after, .. } = reply else {
            fail!(Failed, "its answer has neither \"action\" nor \"sql\"");
        };
        let row = match call.record {
            _ if before.is_none() && after.is_none() => None,
            Record::Row(table, row) if action == REAPPLY => {
                let mut row = owned_row(row);
                amend(table, &mut row.before, before).and_then(|()| amend(table, &mut row.after, after))?;
                Some(row)
            }
            _ => fail!(Failed, "it may answer with \"before\" or \"after\" only together with action {REAPPLY}"),
        };
        Ok(Answer { action, status, errors: [error1, error2], searches_by_key: key_col_search, row })
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.end();
    }
}
