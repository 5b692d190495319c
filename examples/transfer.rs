//! Moves money between two record files, in a site of its own: `cargo run --example transfer`.

use anyhow::Result;
use rollforward::change::FileSpec;
use rollforward::{Durability, ErrorKind, RecordFile, Session, Site};

fn balance(value: Option<Vec<u8>>) -> i64 {
    value.and_then(|bytes| String::from_utf8(bytes).ok()?.parse().ok()).unwrap_or(0)
}

/// Reading within the transaction locks each record, so nobody can change it before the commit.
fn try_transfer(session: &mut Session, from: &RecordFile, to: &RecordFile, amount: i64) -> rollforward::Result<()> {
    let mut transaction = session.begin()?;
    for (file, change) in [(from, -amount), (to, amount)] {
        let old = balance(transaction.read(file, b"1001")?);
        transaction.write(file, b"1001", (old + change).to_string().as_bytes())?;
    }
    transaction.commit(Durability::Synced).map(drop)
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let site = Site::at(folder.path().join("home"))?;
    site.init(None)?;
    let (current, savings) =
        (RecordFile::at(folder.path().join("current"))?, RecordFile::at(folder.path().join("savings"))?);

    let mut session = site.session()?;
    let mut transaction = session.begin()?;
    transaction.create_file(&current, &FileSpec::default())?;
    transaction.create_file(&savings, &FileSpec::default())?;
    transaction.write(&current, b"1001", b"500")?;
    transaction.commit(Durability::Synced)?;

    session.begin_block("standing order")?;
    while let Err(error) = try_transfer(&mut session, &current, &savings, 120) {
        if error.kind() != ErrorKind::Deadlock {
            return Err(error.into());
        }
    }
    session.end_block("paid")?;

    for file in [&current, &savings] {
        println!("{}: {}", file.path().display(), balance(session.read(file, b"1001")?));
    }
    Ok(session.close()?)
}
