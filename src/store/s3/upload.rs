//! Creating an object, in parts if it is large, and only if its name is free.
//!
//! When an answer is lost, the next attempt finds the name taken. Each object therefore carries a random mark,
//! by which an upload knows its own work from another's.

use std::io::{self, Write};
use std::time::Duration;

use jiff::Timestamp;
use rusty_s3::actions::{CompleteMultipartUploadResponse, CreateMultipartUpload};
use rusty_s3::{Map, Method, S3Action, signing};

use super::client::{Client, element, header};
use crate::base::os::random_word;
use crate::base::{Result, error, fail};

const MARK: &str = "x-amz-meta-rollforward-upload";
const ONLY_IF_ABSENT: (&str, &str) = ("if-none-match", "*");
const FIRST_PART_BYTES: usize = 8 << 20;
/// S3 allows 10,000 parts. Each step makes parts larger by the first size, which allows 820 GiB in all.
const PARTS_MAX: usize = 10_000;
const PARTS_PER_STEP: usize = 500;

pub(super) struct Upload<'a> {
    client: &'a Client,
    key: &'a str,
    mark: String,
    part: Vec<u8>,
    /// Names a multipart upload that has been begun and not completed.
    id: Option<String>,
    tags: Vec<String>,
    is_taken: bool,
}

impl<'a> Upload<'a> {
    pub(super) fn new(client: &'a Client, key: &'a str) -> Result<Self> {
        let mark = format!("{:016x}", random_word()?);
        Ok(Self { client, key, mark, part: Vec::new(), id: None, tags: Vec::new(), is_taken: false })
    }

    /// Says whether the object is this upload's.
    pub(super) fn run(mut self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<bool> {
        match (fill(&mut self), self.id.clone()) {
            _ if self.is_taken => Ok(false),
            (Err(error), _) => Err(error),
            (Ok(()), Some(id)) => self.complete(&id),
            (Ok(()), None) => self.put_whole(),
        }
    }

    /// Whether the object is this upload's, if there is one.
    fn is_ours(&self) -> Result<Option<bool>> {
        let Client { bucket, credentials, retry, .. } = self.client;
        let answer =
            retry.run(|| self.client.send(bucket.head_object(Some(credentials), self.key), &[], None, &[404]))?;
        Ok((answer.status() != 404).then(|| header(&answer, MARK).as_ref() == Some(&self.mark)))
    }

    fn put_whole(&self) -> Result<bool> {
        let Client { bucket, credentials, retry, .. } = self.client;
        let (action, headers) = (bucket.put_object(Some(credentials), self.key), [ONLY_IF_ABSENT, (MARK, &self.mark)]);
        let answer = retry.run(|| self.client.send(action.clone(), &headers, Some(&self.part), &[412]))?;
        Ok(answer.status() != 412 || self.is_ours()? == Some(true))
    }

    fn begin(&mut self) -> Result<String> {
        self.is_taken = self.is_ours()?.is_some();
        if self.is_taken {
            fail!(Failed, "it exists already");
        }
        let (client, headers) = (self.client, [(MARK, &*self.mark)]);
        let mut action = Beginning { client, key: self.key, query: Map::new(), headers: Map::new() };
        action.query_mut().insert("uploads", "");
        let text = client.retry.run(|| client.text(client.send(action.clone(), &headers, Some(&[]), &[])?))?;
        let answer = CreateMultipartUpload::parse_response(&text)
            .map_err(|cause| error!(Failed, "the server's answer names no upload: {cause}"))?;
        Ok(self.id.insert(answer.upload_id().to_owned()).clone())
    }

    fn send_part(&mut self) -> Result<()> {
        if self.tags.len() == PARTS_MAX {
            fail!(Unsupported, "it needs more than the {PARTS_MAX} parts that S3 allows");
        }
        let id = self.id.clone().map_or_else(|| self.begin(), Ok)?;
        let Client { bucket, credentials, retry, .. } = self.client;
        let action = bucket.upload_part(Some(credentials), self.key, self.tags.len() as u16 + 1, &id);
        let answer = retry.run(|| self.client.send(action.clone(), &[], Some(&self.part), &[]))?;
        self.tags.push(header(&answer, "etag").ok_or_else(|| error!(Failed, "the server gives a part no ETag"))?);
        self.part.clear();
        Ok(())
    }

    fn complete(&mut self, id: &str) -> Result<bool> {
        self.send_part()?;
        let client @ Client { bucket, credentials, retry, .. } = self.client;
        let action =
            bucket.complete_multipart_upload(Some(credentials), self.key, id, self.tags.iter().map(|tag| &**tag));
        let (body, headers) = (action.clone().body(), [ONLY_IF_ABSENT, ("content-type", "application/xml")]);
        let outcome = retry.run(|| {
            // The status comes before the work is done, so even a success may end in an error.
            let text = client.text(client.send(action.clone(), &headers, Some(body.as_bytes()), &[])?)?;
            CompleteMultipartUploadResponse::parse(text.trim()).map(drop).map_err(|_| {
                error!(
                    Timeout,
                    "the server did not join the parts: {}",
                    element(&text, "Message").unwrap_or("no cause")
                )
            })
        });
        let is_ours = outcome.map(|()| true).or_else(|error| self.is_ours().ok().flatten().ok_or(error))?;
        self.id.take_if(|_| is_ours);
        Ok(is_ours)
    }
}

/// The request that begins a multipart upload. The crate's own says `uploads=1`, which not every server takes.
#[derive(Clone)]
struct Beginning<'a> {
    client: &'a Client,
    key: &'a str,
    query: Map<'a>,
    headers: Map<'a>,
}

impl<'a> S3Action<'a> for Beginning<'a> {
    const METHOD: Method = Method::Post;

    fn query_mut(&mut self) -> &mut Map<'a> {
        &mut self.query
    }

    fn headers_mut(&mut self) -> &mut Map<'a> {
        &mut self.headers
    }

    fn sign_with_time(&self, life: Duration, time: &Timestamp) -> url::Url {
        let Client { bucket, credentials, .. } = self.client;
        let (url, region) = (bucket.object_url(self.key), bucket.region());
        let (id, secret, token) = (credentials.key(), credentials.secret(), credentials.token());
        let (query, headers) = (self.query.iter(), self.headers.iter());
        signing::sign(time, Self::METHOD, url, id, secret, token, region, life.as_secs(), query, headers)
    }
}

impl Write for Upload<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part_bytes = FIRST_PART_BYTES * (1 + self.tags.len() / PARTS_PER_STEP);
        if self.part.len() == part_bytes && !bytes.is_empty() {
            self.send_part()?;
        }
        let count = bytes.len().min(part_bytes - self.part.len());
        self.part.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Parts that were never joined are stored, and paid for, until they are given up.
impl Drop for Upload<'_> {
    fn drop(&mut self) {
        let (Some(id), Client { bucket, credentials, .. }) = (&self.id, self.client) else { return };
        let action = bucket.abort_multipart_upload(Some(credentials), self.key, id);
        if let Err(error) = self.client.send(action, &[], None, &[404]) {
            log::warn!("the parts of {} are left in the bucket: {error}", self.key);
        }
    }
}
