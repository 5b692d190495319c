//! `jbackup` and `jrestore`, and the options that they share.

pub mod jbackup;
pub mod jrestore;

use std::io::Write;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::print::{Out, notice, progress};
use crate::backup::{Label, Seen, Storage, Summary};
use crate::base::text::{counted, parse_size};
use crate::base::{IoContext, Result, error};
use crate::site::Site;
use crate::store::volumes::{BLOCK_BYTES, Media};

const BIG_BLOCK_BYTES: u64 = 128 << 10;

#[derive(clap::Args)]
struct Common {
    /// The file, device or URL of the backup, in place of a pipe. Repeat it for further volumes
    #[arg(short = 'f', long = "device", value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    /// How many buffers of 4 MiB may be on their way, and the most threads that work on them
    #[arg(short, long, value_name = "N", default_value_t = Storage::BUFFERS as u16, value_parser = clap::value_parser!(u16).range(1..=256))]
    buffers: u16,
    /// Use blocks of 128 KiB
    #[arg(short = 'B', long, conflicts_with = "block_size")]
    big_blocks: bool,
    /// Use blocks of this many bytes, rounded to the nearest KiB
    #[arg(short = 'C', long, value_name = "N", value_parser = parse_block_size)]
    block_size: Option<u64>,
    /// The backup is encrypted with the key or phrase in this file, in place of the site key
    #[arg(long, value_name = "FILE", alias = "key-file")]
    keyfile: Option<PathBuf>,
    /// Run at this nice value
    #[arg(short, long, value_name = "N", allow_negative_numbers = true, value_parser = clap::value_parser!(i32).range(-20..=19))]
    priority: Option<i32>,
    /// Show each name, on standard error
    #[arg(short, long)]
    verbose: bool,
    /// Show a dot for each name
    #[arg(short = 'V', long, conflicts_with = "verbose")]
    dots: bool,
}

fn parse_block_size(text: &str) -> Result<u64> {
    let size_bytes = parse_size(text)?.saturating_add(512) / 1024 * 1024;
    Some(size_bytes)
        .filter(|size| BLOCK_BYTES.contains(size))
        .ok_or_else(|| error!(Usage, "a block has from 1KiB to 16MiB"))
}

impl Common {
    fn storage(&self, site: &Site) -> Storage {
        let block_bytes = self.block_size.or(self.big_blocks.then_some(BIG_BLOCK_BYTES));
        let media = Media { devices: self.devices.clone(), block_bytes, ..Media::default() };
        Storage { buffers: self.buffers.into(), ..Storage::new(media, self.keyfile.as_deref(), site) }
    }

    /// It comes before any thread is started, since each has a priority of its own.
    fn set_priority(&self) -> Result<()> {
        let set = |priority| rustix::process::setpriority_process(None, priority);
        self.priority.map_or(Ok(()), set).cannot("set the priority of", "this process".as_ref())
    }
}

fn seen_json(seen: &Seen<'_>) -> Value {
    let mut json =
        json!({ "type": seen.kind, "size_bytes": seen.size_bytes, "records": seen.records, "seq": seen.seq });
    match seen.name.to_str() {
        Some(name) => json["name"] = name.into(),
        None => json["name_b64"] = BASE64_STANDARD.encode(seen.name.as_os_str().as_encoded_bytes()).into(),
    }
    json
}

/// When a backup began, and where in the journal. A file that holds this serves as a timespec.
fn label_json(label: Option<&Label>) -> Value {
    let start = label.and_then(|label| label.start);
    json!({
        "started": label.map(|label| label.started.to_string()),
        "online": label.map(|label| label.is_online),
        "history": start.map(|start| start.history),
        "start_seq": start.map(|start| start.seq),
    })
}

fn summary_json(summary: &Summary) -> Value {
    let mut json = label_json(summary.label.as_ref());
    json["end_seq"] = summary.end.map(|end| end.seq.0).into();
    json["objects"] = summary.objects.into();
    json["records"] = summary.records.into();
    json["size_bytes"] = summary.size_bytes.into();
    json["stored_bytes"] = summary.stored_bytes.into();
    json
}

fn totals(summary: &Summary) -> String {
    let records =
        Some(summary.records).filter(|&count| count > 0).map(|count| format!(", {}", counted(count, "record")));
    format!(
        "{}{}, {}",
        counted(summary.objects, "object"),
        records.unwrap_or_default(),
        bytesize::ByteSize(summary.size_bytes)
    )
}

#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Names,
    Json,
}

/// Shows the objects as they pass.
struct Display<'a> {
    common: &'a Common,
    /// What standard output gets, if anything.
    listing: Option<Listing>,
    out: Out,
    bar: ProgressBar,
    has_dots: bool,
}

impl<'a> Display<'a> {
    fn new(common: &'a Common, listing: Option<Listing>) -> Self {
        let is_busy = listing.is_some() || common.verbose || common.dots;
        let bar = if is_busy { ProgressBar::hidden() } else { progress(None, "objects") };
        Self { common, listing, out: Out::new(), bar, has_dots: false }
    }

    fn show(&mut self, seen: &Seen<'_>) -> Result<()> {
        self.bar.inc(1);
        if self.common.dots {
            self.has_dots = std::io::stderr().write_all(b".").is_ok();
        }
        match self.listing {
            Some(Listing::Json) => self.out.json(&seen_json(seen)),
            Some(Listing::Names) if self.common.verbose => {
                self.out.line(format_args!("{:<9} {:>12} {}", seen.kind, seen.size_bytes, seen.name.display()))
            }
            Some(Listing::Names) => self.out.line(seen.name.display()),
            None => {
                self.common.verbose.then(|| notice(seen.name.display()));
                Ok(())
            }
        }
    }

    fn finish(&mut self) -> Result<()> {
        self.bar.finish_and_clear();
        self.has_dots.then(|| notice(""));
        self.out.flush()
    }
}
