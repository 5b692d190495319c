//! The benchmarks that need the library. `scripts/bench` runs them and reads the one number that each prints.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail};
use rollforward::change::{Builder, Origin};
use rollforward::{Site, Stop};

const VALUE_BYTES: usize = 256;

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
        _ => bail!("there is no benchmark {name}"),
    };
    println!("{figure}");
    Ok(())
}
