//! A JetStream stream as a log of messages, behind calls that block.

mod address;
mod feed;

use std::time::Duration;

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, Context, ErrorCode};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::runtime::Runtime;

pub(crate) use self::address::Address;
pub(crate) use self::feed::Feed;
use crate::base::{Error, Result, error, fail};

/// A request that gets no answer in this time is made again.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// What is left free in a message for the headers that NATS counts with it.
const HEADERS_BYTES: usize = 256;

#[derive(Deserialize)]
pub(crate) struct StreamInfo {
    config: Settings,
    pub(crate) state: State,
}

#[derive(Deserialize)]
struct Settings {
    #[serde(default)]
    subjects: Vec<String>,
    retention: String,
    #[serde(default)]
    max_msg_size: i64,
    num_replicas: u8,
}

/// A stream numbers its messages from 1.
#[derive(Clone, Copy, Deserialize)]
pub(crate) struct State {
    pub(crate) messages: u64,
    #[serde(rename = "first_seq")]
    pub(crate) first: u64,
    #[serde(rename = "last_seq")]
    pub(crate) last: u64,
}

/// How to publish to a stream.
pub(crate) struct Inlet {
    subject: String,
    pub(crate) message_max_bytes: usize,
}

/// The part of a connection that its tasks share.
#[derive(Clone)]
struct Api {
    context: Context,
    stream: String,
}

fn refusal(cause: jetstream::Error) -> Error {
    let is_passing = [ErrorCode::CLUSTER_NOT_AVAILABLE, ErrorCode::CLUSTER_NOT_LEADER, ErrorCode::STREAM_OFFLINE];
    if is_passing.contains(&cause.error_code()) {
        error!(Timeout, "the cluster is not ready: {cause}")
    } else {
        error!(Failed, "the server refuses: {cause}")
    }
}

impl Api {
    /// Makes a request about the stream. `None` if what it asks for does not exist.
    async fn ask<T: DeserializeOwned>(&self, what: &str, request: serde_json::Value) -> Result<Option<T>> {
        let answer = self.context.request(format!("{what}.{}", self.stream), &request).await;
        match answer.map_err(|cause| error!(Timeout from cause, "JetStream does not answer: {cause}"))? {
            Response::Ok(answer) => Ok(Some(answer)),
            Response::Err { error } if error.code() == 404 => Ok(None),
            Response::Err { error } => Err(refusal(error)),
        }
    }

    async fn info(&self) -> Result<Option<StreamInfo>> {
        let info: Option<StreamInfo> = self.ask("STREAM.INFO", json!({})).await?;
        if let Some(retention) = info.as_ref().map(|info| &info.config.retention).filter(|word| *word != "limits") {
            fail!(Usage, "its retention is '{retention}', which drops what a standby may need; use 'limits'");
        }
        Ok(info)
    }
}

pub(crate) struct Link {
    api: Api,
    /// Runs the client's tasks, which answer the server while the caller is busy.
    runtime: Runtime,
}

impl Link {
    pub(crate) fn connect(address: &Address) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.map_err(|cause| error!(Failed from cause, "cannot start the NATS client: {cause}"))?;
        let mut context = runtime.block_on(async { address.connect().await.map(jetstream::new) })?;
        context.set_timeout(ANSWER_TIMEOUT);
        Ok(Self { api: Api { context, stream: address.stream.clone() }, runtime })
    }

    pub(crate) fn info(&self) -> Result<Option<StreamInfo>> {
        self.runtime.block_on(self.api.info())
    }

    /// Creates the stream if it is missing: on disk, with no limits, and on three servers if there is a cluster.
    pub(crate) fn inlet(&self, replicas: Option<u8>) -> Result<(Inlet, State)> {
        let (client, stream) = (self.api.context.client(), &self.api.stream);
        let create = || {
            let replicas = replicas.unwrap_or(if client.server_info().cluster.is_some() { 3 } else { 1 });
            let settings = json!({"name": stream, "subjects": [format!("rollforward.{stream}")], "storage": "file", "num_replicas": replicas});
            let created = self.runtime.block_on(self.api.ask("STREAM.CREATE", settings));
            created
                .map_err(|error| error.within(format_args!("cannot create it with replicas={replicas}")))?
                .ok_or_else(|| error!(Failed, "the server cannot create it"))
        };
        let StreamInfo { config, state } = self.info()?.map_or_else(create, Ok)?;
        if let Some(replicas) = replicas.filter(|&replicas| replicas != config.num_replicas) {
            fail!(Usage, "it exists with replicas={}, not {replicas}; change it on the server", config.num_replicas);
        }
        let subject = config.subjects.first().ok_or_else(|| error!(Usage, "it has no subject to publish on"))?;
        let limit = usize::try_from(config.max_msg_size).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        let message_max_bytes = limit.min(client.max_payload()).saturating_sub(HEADERS_BYTES);
        Ok((Inlet { subject: subject.replace(['*', '>'], "rollforward"), message_max_bytes }, state))
    }

    /// The message with this number, unless the stream does not have it.
    pub(crate) fn message(&self, number: u64) -> Result<Option<Vec<u8>>> {
        let answer =
            self.runtime.block_on(self.api.ask::<serde_json::Value>("STREAM.MSG.GET", json!({"seq": number})))?;
        let decode =
            |answer: serde_json::Value| BASE64_STANDARD.decode(answer["message"]["data"].as_str().unwrap_or(""));
        answer.map(decode).transpose().map_err(|cause| error!(Damage, "message {number} cannot be decoded: {cause}"))
    }

    /// Stores a message as number `number` and no other. It may be called again with the same arguments.
    pub(crate) fn publish(&self, inlet: &Inlet, number: u64, id: &str, payload: &[u8]) -> Result<()> {
        let message = PublishMessage::build().payload(payload.to_vec().into()).message_id(id);
        let message = message.expected_last_sequence(number - 1);
        let publish = async { self.api.context.send_publish(inlet.subject.clone(), message).await?.await };
        let cause = match self.runtime.block_on(publish) {
            Ok(receipt) if receipt.sequence == number && !receipt.duplicate => return Ok(()),
            Ok(_) => return self.confirm(number, payload),
            Err(cause) => cause,
        };
        let answer = std::error::Error::source(&cause).and_then(|source| source.downcast_ref::<jetstream::Error>());
        match (cause.kind(), answer) {
            (PublishErrorKind::WrongLastSequence, _) => self.confirm(number, payload),
            (PublishErrorKind::MaxPayloadExceeded, _) => fail!(Output, "{cause}"),
            (PublishErrorKind::StreamNotFound, _) if self.info()?.is_none() => fail!(Output, "it has been deleted"),
            (_, Some(answer)) => Err(refusal(answer.clone())),
            _ => fail!(Timeout, "a message was not acknowledged: {cause}"),
        }
    }

    /// Finds out whether an earlier attempt, whose answer was lost, stored the message.
    fn confirm(&self, number: u64, payload: &[u8]) -> Result<()> {
        match (self.message(number)?, self.info()?.map(|info| info.state.last)) {
            (Some(found), _) if found == payload => Ok(()),
            (Some(_), _) => fail!(Output, "something else is publishing to it; give each journal its own stream"),
            (None, Some(last)) if last + 1 == number => fail!(Timeout, "a message was not stored"),
            (None, _) => fail!(Output, "it has lost messages that it acknowledged; run the transfer again"),
        }
    }

    /// Every message from number `first` on. `pause` comes between attempts when the server is away.
    pub(crate) fn feed(self, first: u64, pause: Duration) -> Feed {
        Feed::start(self.api, self.runtime, first, pause)
    }
}
