//! Whole files that survive a power cut and stay private to their owner.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::simulator::current;

/// A store of whole files, real or simulated. The functions of this module use the current one.
pub trait Disk {
    /// Reads a whole file, or returns `None` if there is no such file.
    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>>;
    /// Replaces a file in one step, and returns once that is on the disk.
    fn write(&self, path: &Path, contents: &[u8]) -> io::Result<()>;
    /// Removes a file, and ignores any failure.
    fn remove(&self, path: &Path);
    /// Returns the paths in a folder, or none if the folder cannot be read.
    fn list(&self, folder: &Path) -> Vec<PathBuf>;
}

/// The operating system's files.
pub struct Files;

impl Disk for Files {
    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        match std::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            bytes => bytes.map(Some),
        }
    }

    fn write(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let folder = parent(path);
        make_folder(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_folder(folder)
    }

    fn remove(&self, path: &Path) {
        let _ = std::fs::remove_file(path);
    }

    fn list(&self, folder: &Path) -> Vec<PathBuf> {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path()).collect()
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { std::fs::File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Makes a real folder, and those above it, so that they too are private and survive a power cut.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() || folder == parent(folder) {
        return Ok(());
    }
    make_folder(parent(folder))?;
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    sync_folder(parent(folder))
}

fn with_disk<T>(work: impl FnOnce(&dyn Disk) -> T) -> T {
    match current() {
        Some(machine) => work(&*machine),
        None => work(&Files),
    }
}

/// Reads a whole file, or returns `None` if there is no such file.
pub fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    with_disk(|disk| disk.read(path))
}

/// Replaces the file in one step, and returns once that is on the disk.
pub fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    with_disk(|disk| disk.write(path, contents))
}

/// Removes the files of a folder that are not `wanted`, as far as it can.
pub fn retain(folder: &Path, wanted: impl Fn(&str) -> bool) {
    let is_wanted = |path: &PathBuf| path.file_name().is_some_and(|name| wanted(&name.to_string_lossy()));
    with_disk(|disk| disk.list(folder).iter().filter(|path| !is_wanted(path)).for_each(|path| disk.remove(path)));
}
