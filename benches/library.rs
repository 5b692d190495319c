//! The benchmarks that need the library. `scripts/bench` runs them and reads the one number that each prints.

use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use rollforward::change::{Builder, Origin};
use rollforward::{Durability, RecordFile, Site, Stop};

const VALUE_BYTES: usize = 256;
const RECORD_BYTES: usize = 100;

fn rate(count: u64, mut step: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    (0..count).try_for_each(&mut step)?;
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

/// The limit for an append: copying each value into a fresh map of a file.
#[allow(unsafe_code)]
fn memcpy(folder: &Path, count: u64) -> Result<f64> {
    let file = tempfile::tempfile_in(folder)?;
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, count * VALUE_BYTES as u64)?;
    // SAFETY: the file has no name, so nothing else can change it.
    let mut map = unsafe { memmap2::MmapMut::map_mut(&file)? };
    rate(count, |index| {
        map[index as usize * VALUE_BYTES..][..VALUE_BYTES].copy_from_slice(black_box(&[7; VALUE_BYTES]));
        Ok(())
    })
}

/// Appends bodies of 256 bytes: an origin, whose program name is the padding.
fn append(home: &Path, count: u64) -> Result<f64> {
    let (mut builder, mut origin) = (Builder::new(home), Origin::here(0));
    origin.program = vec![b'x'; VALUE_BYTES - 10].into();
    builder.begin(&origin)?;
    let (body, mut appender) = (builder.finish()?, Site::at(home)?.journal()?.appender(Stop::default())?);
    rate(count, |_| Ok(appender.append(black_box(body)).map(drop)?))
}

/// Commits one record at a time to the file `records`, as `db_bench fillrandom` does.
fn commits(home: &Path, count: u64, durability: Durability) -> Result<f64> {
    let (mut session, file) = (Site::at(home)?.session()?, RecordFile::at("records")?);
    let (mut random, mut value) = (fastrand::Rng::new(), [0; RECORD_BYTES]);
    rate(count, |_| {
        random.fill(&mut value);
        Ok(session.write(&file, &random.u128(..).to_le_bytes(), Some(&value), durability).map(drop)?)
    })
}

fn numbered_key(number: u64) -> [u8; 16] {
    u128::from(number).to_le_bytes()
}

fn fill(home: &Path, count: u64) -> Result<f64> {
    let (mut session, file) = (Site::at(home)?.session()?, RecordFile::at("records")?);
    rate(count / 1000, |batch| {
        let mut transaction = session.begin()?;
        (0..1000)
            .try_for_each(|index| transaction.write(&file, &numbered_key(batch * 1000 + index), &[7; RECORD_BYTES]))?;
        Ok(transaction.commit(Durability::Logged).map(drop)?)
    })
}

/// Reads at random from a file that `fill` gave `count` records. The first pass only maps its pages.
fn reads(home: &Path, count: u64) -> Result<f64> {
    let (mut session, file) = (Site::at(home)?.session()?, RecordFile::at("records")?);
    let mut read =
        |_| session.read(&file, &numbered_key(fastrand::u64(..count)))?.map(drop).context("a record is missing");
    rate(1_000_000, &mut read).and_then(|_| rate(1_000_000, read))
}

/// The limit for a durable commit: a write and a sync in a file that has its blocks.
fn fdatasync(folder: &Path, count: u64) -> Result<f64> {
    let file = tempfile::tempfile_in(folder)?;
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, count * VALUE_BYTES as u64)?;
    rate(count, |index| {
        Ok(file.write_all_at(&[7; VALUE_BYTES], index * VALUE_BYTES as u64).and_then(|()| file.sync_data())?)
    })
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [name, folder, count] = &arguments[..] else {
        println!("run scripts/bench, which calls this with: NAME FOLDER COUNT");
        return Ok(());
    };
    let (folder, count) = (Path::new(folder), count.parse()?);
    let figure = match name.as_str() {
        "memcpy" => memcpy(folder, count)?,
        "append" => append(folder, count)?,
        "commit" => commits(folder, count, Durability::Logged)?,
        "synced-commit" => commits(folder, count, Durability::Synced)?,
        "fill" => fill(folder, count)?,
        "read" => reads(folder, count)?,
        "fdatasync" => fdatasync(folder, count)?,
        _ => bail!("there is no benchmark {name}"),
    };
    println!("{figure}");
    Ok(())
}
