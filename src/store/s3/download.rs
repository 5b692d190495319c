//! Reading an object. A broken connection is taken up again where it broke.

use std::io::{self, Read};
use std::sync::Arc;

use ureq::BodyReader;

use super::client::{Client, header};
use crate::base::{Error, Result, fail};

/// An object of up to this size is fetched at once, so that it may be merged away while it is being read.
const WHOLE_MAX_BYTES: u64 = 4 << 20;

pub(super) struct Download {
    client: Arc<Client>,
    key: String,
    offset: u64,
    /// The object's size and entity tag, from the first answer.
    size_bytes: Option<u64>,
    tag: Option<String>,
    body: Option<BodyReader<'static>>,
}

impl Download {
    pub(super) fn start(client: &Arc<Client>, key: &str) -> Result<Box<dyn Read + Send>> {
        let mut download =
            Self { client: client.clone(), key: key.to_owned(), offset: 0, size_bytes: None, tag: None, body: None };
        download.body = Some(client.retry.run(|| download.request())?);
        if download.size_bytes.is_none_or(|size_bytes| size_bytes > WHOLE_MAX_BYTES) {
            return Ok(Box::new(download));
        }
        let mut bytes = Vec::new();
        download.read_to_end(&mut bytes).map_err(Error::from_io)?;
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn request(&mut self) -> Result<BodyReader<'static>> {
        let (client, range, is_resuming) = (&self.client, format!("bytes={}-", self.offset), self.offset > 0);
        let headers = is_resuming.then_some(("range", range.as_str()));
        let action = client.bucket.get_object(Some(&client.credentials), &self.key);
        let answer = client.send(action, headers.as_slice(), None, &[])?;
        if !is_resuming {
            (self.size_bytes, self.tag) = (answer.body().content_length(), header(&answer, "etag"));
        } else if answer.status() != 206 || header(&answer, "etag") != self.tag {
            fail!(Failed, "the object changed while it was being read, or the server cannot send a part of it");
        }
        Ok(answer.into_body().into_reader())
    }

    fn read_once(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if self.size_bytes == Some(self.offset) {
            return Ok(0);
        }
        let mut body = self.body.take().map_or_else(|| self.request(), Ok)?;
        let count = body.read(buffer).map_err(|cause| self.client.broken(cause.into()))?;
        (self.body, self.offset) = (Some(body), self.offset + count as u64);
        Ok(count)
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.client.retry.clone().run(|| self.read_once(buffer))?)
    }
}
