//! `jrscan`.

use std::path::PathBuf;

use super::print::Out;
use crate::base::text::counted;
use crate::base::{Result, error};
use crate::change::FileKind;
use crate::records::RecordFile;
use crate::records::files::DataFile;
use crate::records::files::scan::{Scan, Sight};
use crate::site::Site;

/// Check the structure of a hashed file
#[derive(clap::Parser)]
#[command(name = "jrscan")]
pub struct Arguments {
    /// Show the header's values
    #[arg(short = 'a', long)]
    header: bool,
    /// Also check that every frame is used exactly once, or is free
    #[arg(short, long, conflicts_with_all = ["offset", "level"])]
    bitmap: bool,
    /// Show the internal hash table
    #[arg(short, long)]
    internal: bool,
    /// Show the keys
    #[arg(short, long)]
    keys: bool,
    /// With -o, the split level of the frame there. Alone, show only the frames and keys at this level
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u8).range(..64))]
    level: Option<u8>,
    /// Scan only from the frame at this offset: 0x hexadecimal, 0 octal, or decimal
    #[arg(short, long, value_name = "N", value_parser = parse_offset)]
    offset: Option<u64>,
    /// Show the offset and size of each frame and record
    #[arg(short, long)]
    verbose: bool,
    /// Print the totals as one JSON object
    #[arg(long, conflicts_with_all = ["header", "internal", "keys", "verbose"])]
    json: bool,
    /// The hashed file
    file: PathBuf,
}

fn parse_offset(text: &str) -> Result<u64, std::num::ParseIntError> {
    match (text.to_ascii_lowercase().strip_prefix("0x"), text.starts_with('0')) {
        (Some(digits), _) => u64::from_str_radix(digits, 16),
        (None, is_octal) => u64::from_str_radix(text, if is_octal { 8 } else { 10 }),
    }
}

fn show_header(file: &DataFile, out: &mut Out) -> Result<()> {
    let list = |moduli: &[u32]| moduli.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    let (spec, word) = (file.spec(), |is_on| if is_on { "YES" } else { "NO" });
    if let FileKind::Hashed(hashing) = &spec.kind {
        out.field("MODULO", list(&hashing.moduli))?;
        out.field("INTMODS", list(&hashing.internal_moduli))?;
        out.field("MINSPLIT", hashing.minimum_split)?;
        out.field("SECSIZE", hashing.secondary_bytes)?;
        out.field("HASHMETHOD", hashing.method)?;
    }
    out.field("SECURE", word(spec.is_secure))?;
    out.field("LOG", word(spec.is_logged))?;
    out.field("BACKUP", word(spec.is_backed_up))?;
    file.state()
        .position
        .map_or(Ok(()), |at| out.field("Last transaction", format_args!("{} of history {}", at.seq, at.history)))?;
    Scan::new(file, &mut |_| Ok(()))?.header().into_iter().try_for_each(|(name, value)| out.field(name, value))
}

impl Arguments {
    /// `level` is that of the frame that was seen last.
    fn show(&self, sight: Sight<'_>, level: &mut usize, out: &mut Out) -> Result<()> {
        if let Sight::Pointer { level: here, .. } | Sight::Data { level: here, .. } = sight {
            *level = here;
        }
        let only = self.level.filter(|_| self.offset.is_none());
        let is_chosen = only.is_none_or(|only| usize::from(only) == *level);
        let shows_frames = is_chosen && (self.verbose || (only.is_some() && !self.keys));
        match sight {
            Sight::Fault(error) => log::error!("{error}"),
            Sight::Pointer { offset, groups, .. } => {
                if shows_frames {
                    out.line(format_args!("{offset:#010x} level {level} pointer frame, {} groups", groups.len()))?;
                }
                for (group, target) in groups.iter().enumerate().filter(|_| self.internal && *level == 0) {
                    out.line(format_args!("group {group:<3} {target:#010x}"))?;
                }
            }
            Sight::Data { offset, used_bytes, .. } if shows_frames => {
                out.line(format_args!("{offset:#010x} level {level} data frame, {used_bytes} bytes"))?
            }
            Sight::Record { key, value_bytes, chain_offset } if is_chosen && self.verbose => {
                let place = chain_offset.map(|offset| format!(", out of group at {offset:#010x}")).unwrap_or_default();
                out.line(format_args!("    {}  {value_bytes} bytes{place}", String::from_utf8_lossy(key)))?;
            }
            Sight::Record { key, .. } if is_chosen && self.keys => out.line(String::from_utf8_lossy(key))?,
            _ => {}
        }
        Ok(())
    }
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jrscan.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        if self.json && self.level.is_some() && self.offset.is_none() {
            return Err(error!(Usage, "--json gives the totals of all levels; add -o, or leave -l out").into());
        }
        let file = site.admin_session(&crate::base::os::Stop::default())?.snapshot(&RecordFile::at(&self.file)?)?;
        let (mut out, mut level) = (Out::new(), 0);
        if self.header {
            show_header(&file, &mut out)?;
        }
        let mut observe = |sight: Sight<'_>| self.show(sight, &mut level, &mut out);
        let mut scan = Scan::new(&file, &mut observe)?;
        scan.tree(self.offset.map(|offset| (offset, self.level.map(usize::from))))?;
        if self.bitmap {
            scan.bitmap()?;
        }
        let census = scan.census;
        if self.json {
            out.json(&census)?;
        } else {
            let free = if self.bitmap { format!(", {} free", census.free_frames) } else { String::new() };
            out.line(format_args!(
                "{}: {}, {} bytes; frames: {} pointer, {} data, {} out of group{free}; {}",
                self.file.display(),
                counted(census.records, "record"),
                census.record_bytes,
                census.pointer_frames,
                census.data_frames,
                census.out_of_group_frames,
                counted(census.faults, "error")
            ))?;
        }
        out.flush()?;
        if census.faults == 0 { Ok(()) } else { Err(error!(Damage, "{} is damaged", self.file.display()).into()) }
    }
}
