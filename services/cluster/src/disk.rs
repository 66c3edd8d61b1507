//! Files that must survive a power cut and stay private to their owner.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

/// The version of everything in a data folder.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const LOCK_ATTEMPTS: usize = 20;
const LOCK_RETRY: Duration = Duration::from_millis(50);

/// Replaces the file in one step, and returns once that is on the disk.
pub fn write_private(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    if cfg!(unix) { std::fs::File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Makes a data folder or checks its format, and keeps other processes out until the returned file is closed.
pub fn claim_folder(folder: &Path) -> io::Result<std::fs::File> {
    std::fs::create_dir_all(folder)?;
    let lock = std::fs::File::create(folder.join("LOCK"))?;
    // A process that has just been killed takes a moment to let go.
    let attempt = |_| lock.try_lock().inspect_err(|_| std::thread::sleep(LOCK_RETRY)).is_ok();
    let locked = if (0..LOCK_ATTEMPTS).any(attempt) { Ok(()) } else { lock.try_lock() };
    locked.map_err(|error| match error {
        std::fs::TryLockError::WouldBlock => io::Error::other("another process is using it"),
        std::fs::TryLockError::Error(error) => error,
    })?;
    match std::fs::read_to_string(folder.join(FORMAT_FILE)) {
        Ok(text) if text.trim().parse() == Ok(FORMAT) => {}
        Ok(text) => {
            return Err(io::Error::other(format!(
                "it is in format {}, and this version reads format {FORMAT}",
                text.trim()
            )));
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            write_private(&folder.join(FORMAT_FILE), format!("{FORMAT}\n").as_bytes())?
        }
        Err(error) => return Err(error),
    }
    Ok(lock)
}
