//! Sums up all that a device has recorded, for `suggest`. It lasts until the project's blocks change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use waterbear_catalog::bundle;
use waterbear_membership::hash;
use waterbear_platform::{disk, now_us};
use waterbear_recording::{Entry, Kind};
use waterbear_suggest::{Experience, Learner};

use crate::reel::{Piece, Script};

/// Its one file is named by the hash of the project without its manifest.
const FOLDER: &str = "experience";
/// The file is at most so much older than what has been learnt.
const KEEPING_US: u64 = 600_000_000;

struct Course {
    script: Arc<Script>,
    learner: Learner,
    path: PathBuf,
}

#[derive(Default)]
pub(crate) struct Learning {
    course: Option<Course>,
    /// Since when the file has been behind.
    unsaved_us: Option<u64>,
}

impl Learning {
    fn begin(&mut self, script: &Arc<Script>, folder: &Path) {
        let mut project = bundle(&script.plant);
        project.files.retain(|name, _| !name.ends_with(".toml"));
        let (path, fresh) =
            (folder.join(FOLDER).join(hash(&project)), Experience::new(&script.plant, &script.watchlist));
        let known = match self.course.take().filter(|course| course.path == path) {
            Some(course) => Some(course.learner.experience()),
            None => disk::read(&path).ok().flatten().and_then(|bytes| Experience::decode(&bytes)),
        };
        let mut learner =
            Learner::new(&script.plant, known.filter(|known| known.has_same_ports(&fresh)).unwrap_or(fresh));
        learner.begin(&script.preamble);
        self.course = Some(Course { script: script.clone(), learner, path });
    }

    pub(crate) fn take(&mut self, piece: &Piece, folder: &Path) {
        if self.course.as_ref().is_none_or(|course| !Arc::ptr_eq(&course.script, &piece.script)) {
            self.begin(&piece.script, folder);
        }
        let Some(Course { learner, .. }) = &mut self.course else { return };
        piece.frame.iter().filter(|_| !piece.goes_on).for_each(|frame| learner.take(&frame.start));
        piece.tape.play(|entry| learner.take(entry));
        learner.take(&Entry::new(piece.end, Kind::Wait));
        self.unsaved_us = self.unsaved_us.or((piece.tape.bytes() > 0).then(now_us));
    }

    pub(crate) fn experience(&self) -> Option<Vec<u8>> {
        self.course.as_ref().map(|course| course.learner.experience().encode())
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.unsaved_us.is_some_and(|since| now_us() >= since + KEEPING_US)
    }

    pub(crate) fn keep(&mut self, is_last: bool) -> std::io::Result<()> {
        let is_due = (is_last || self.is_overdue()) && self.unsaved_us.take().is_some();
        let Some(Course { path, learner, .. }) = self.course.as_ref().filter(|_| is_due) else { return Ok(()) };
        disk::write(path, &learner.experience().encode())?;
        path.parent().inspect(|folder| disk::retain(folder, |name| path.ends_with(name)));
        Ok(())
    }
}
