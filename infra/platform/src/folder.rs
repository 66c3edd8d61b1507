//! The lock and the format of a data folder.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use crate::disk;

/// The version of everything in a data folder.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const LOCK_ATTEMPTS: usize = 20;
const LOCK_RETRY: Duration = Duration::from_millis(50);

/// Makes a data folder or checks its format, and keeps other processes out until the returned file is closed.
pub fn claim_folder(folder: &Path) -> io::Result<File> {
    disk::make_folder(folder)?;
    let lock = File::create(folder.join("LOCK"))?;
    // A process that has just been killed takes a moment to let go.
    let attempt = |_| lock.try_lock().inspect_err(|_| std::thread::sleep(LOCK_RETRY)).is_ok();
    let locked = if (0..LOCK_ATTEMPTS).any(attempt) { Ok(()) } else { lock.try_lock() };
    locked.map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another process is using it"),
        TryLockError::Error(error) => error,
    })?;
    let path = folder.join(FORMAT_FILE);
    match disk::read(&path)?.map(|bytes| String::from_utf8_lossy(&bytes).trim().parse::<u32>()) {
        None => disk::write(&path, format!("{FORMAT}\n").as_bytes())?,
        Some(Ok(FORMAT)) => {}
        Some(Ok(newer)) if newer > FORMAT => {
            return Err(io::Error::other(format!(
                "it is in format {newer}, and this version reads format {FORMAT}; use the newer version that wrote it"
            )));
        }
        Some(_) => return Err(io::Error::other(format!("its file {FORMAT_FILE} is damaged"))),
    }
    Ok(lock)
}
