//! The folders that a device's types come from, which are read again when a file there has changed.

use std::collections::{BTreeMap, BTreeSet};
#[cfg(unix)]
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use waterbear_model::{Diagnostic, Files, Library, Project};

/// A look at the folders is followed by a pause this many times as long, so that large ones do not slow a deployment.
const PAUSE: u32 = 20;

/// When a file was last written, its length, and when its entry last changed, which no tool can set back.
type Stamp = (Option<SystemTime>, u64, [i64; 2]);

pub(crate) struct Shelf {
    folders: Vec<PathBuf>,
    stamps: BTreeMap<PathBuf, Stamp>,
    /// A digest of each file that has been read, by its name in the library.
    digests: BTreeMap<String, u64>,
    next_look: Instant,
}

fn digest(bytes: &[u8]) -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default(), bytes)
}

impl Shelf {
    pub(crate) fn open(folders: &[PathBuf]) -> Result<(Shelf, Library), Diagnostic> {
        let (stamps, digests) = Default::default();
        let mut shelf = Shelf { folders: folders.to_vec(), stamps, digests, next_look: Instant::now() };
        shelf.stamps = shelf.look();
        let (library, _) = shelf.read()?;
        Ok((shelf, library))
    }

    fn look(&self) -> BTreeMap<PathBuf, Stamp> {
        let listing = |folder: &PathBuf| {
            let root = folder.parent().filter(|_| folder.is_file()).unwrap_or(folder).to_owned();
            Files { root, ..Files::default() }.listing().unwrap_or_default()
        };
        let paths = self.folders.iter().flat_map(listing).filter(|(name, _)| Files::belongs(name));
        let stamp = |(_, path): (String, PathBuf)| {
            let metadata = path.metadata().ok()?;
            #[cfg(unix)]
            let change = [MetadataExt::ctime, MetadataExt::ctime_nsec].map(|part| part(&metadata));
            #[cfg(not(unix))]
            let change = [0; 2];
            Some((path, (metadata.modified().ok(), metadata.len(), change)))
        };
        paths.filter_map(stamp).collect()
    }

    /// Also gives the names of the files that it had read before, and that differ now or are gone.
    fn read(&mut self) -> Result<(Library, BTreeSet<String>), Diagnostic> {
        let mut all = Files::default();
        for folder in &self.folders {
            let files = Files::read(folder)?;
            all.contents.extend(files.contents.iter().map(|(name, bytes)| (files.display(name), bytes.clone())));
        }
        let digests = all.contents.iter().map(|(name, bytes)| (name.clone(), digest(bytes))).collect();
        let earlier = std::mem::replace(&mut self.digests, digests).into_iter();
        let edited = earlier.filter(|(name, digest)| self.digests.get(name) != Some(digest)).map(|(name, _)| name);
        Ok((Project::new(all, waterbear_engine::built_in).library, edited.collect()))
    }

    /// The library and the edited files, if any file has been written, added or removed. Unless `is_urgent`, it does not look
    /// again at once.
    pub(crate) fn news(&mut self, is_urgent: bool) -> Result<Option<(Library, BTreeSet<String>)>, Diagnostic> {
        let began = Instant::now();
        if began < self.next_look && !is_urgent {
            return Ok(None);
        }
        let (stamps, pause) = (self.look(), began.elapsed() * PAUSE);
        let news = (stamps != self.stamps).then(|| self.read()).transpose()?;
        (self.stamps, self.next_look) = (stamps, Instant::now() + pause);
        Ok(news)
    }
}
