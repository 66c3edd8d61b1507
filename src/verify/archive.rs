//! `verify --proofs`

use std::path::{Path, PathBuf};

use anyhow::Context;
use waterbear_verify::Archive;

/// A folder with a file for each proof. One that is damaged is refused by the checker, and written anew.
pub struct Folder(PathBuf);

impl Folder {
    pub fn open(path: &Path) -> anyhow::Result<Folder> {
        let probe = std::fs::create_dir_all(path).and_then(|()| tempfile::tempfile_in(path));
        probe.with_context(|| format!("cannot keep proofs in {}", path.display()))?;
        Ok(Folder(path.to_owned()))
    }

    fn file(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.json"))
    }
}

impl Archive for Folder {
    fn load(&self, key: &str) -> Option<String> {
        std::fs::read_to_string(self.file(key)).ok()
    }

    fn store(&self, key: &str, text: &str) {
        if let Err(error) = std::fs::write(self.file(key), text) {
            tell!("warning: cannot write {}: {error}", self.file(key).display());
        }
    }
}
