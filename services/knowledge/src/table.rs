//! The state's table in sled.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use waterbear_platform::disk::make_folder;
use waterbear_platform::random_number;

use crate::medium::Table;

const CACHE_BYTES: u64 = 8 << 20;
/// What must be free besides twice the state.
const SPARE_BYTES: u64 = 8 << 20;

pub(crate) struct Sled {
    /// Absent only while it is dropped.
    tree: Option<sled::Db>,
    folder: PathBuf,
}

fn files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    [folder.to_owned(), folder.join("blobs")]
        .into_iter()
        .flat_map(std::fs::read_dir)
        .flatten()
        .flatten()
        .map(|file| file.path())
}

impl Sled {
    /// Each has a folder of a new name, since sled's threads may still be at the last one's.
    pub(crate) fn create(parent: &Path, bytes: u64) -> anyhow::Result<Sled> {
        let _ = std::fs::remove_dir_all(parent).or_else(|_| std::fs::remove_file(parent));
        let (folder, needed) = (parent.join(format!("{:08x}", random_number() as u32)), 2 * bytes + SPARE_BYTES);
        make_folder(&folder)?;
        ensure!(
            fs2::available_space(&folder)? >= needed,
            "the disk has less than the {} MiB free that it needs",
            needed >> 20
        );
        let config = sled::Config::new().path(&folder).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        Ok(Sled { tree: Some(config.open()?), folder })
    }

    fn tree(&self) -> anyhow::Result<&sled::Db> {
        self.tree.as_ref().context("it is closed")
    }
}

/// After a failed write sled can wait for ever in its own `drop`, and would keep its files' space meanwhile.
impl Drop for Sled {
    fn drop(&mut self) {
        let tree = self.tree.take();
        files(&self.folder).for_each(|file| _ = File::options().write(true).truncate(true).open(file));
        let _ = std::thread::Builder::new().name("sled-drop".to_owned()).spawn(move || drop(tree));
    }
}

impl Table for Sled {
    fn get(&self, key: &str) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.tree()?.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, start: &str, visit: &mut dyn FnMut(&str, &[u8]) -> bool) -> anyhow::Result<()> {
        for item in self.tree()?.range(start..) {
            let (key, value) = item?;
            if !visit(str::from_utf8(&key)?, &value) {
                break;
            }
        }
        Ok(())
    }

    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<()> {
        match value {
            Some(value) => self.tree()?.insert(key, value)?,
            None => self.tree()?.remove(key)?,
        };
        Ok(())
    }

    fn bytes_taken(&self) -> u64 {
        files(&self.folder).filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    }
}
