//! The flight recorder's memory and its files. A device keeps both by itself, outside the repository.

use std::collections::VecDeque;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::Value as Json;
use waterbear_membership::Error;
use waterbear_platform::{blocking, disk, now_us};
use waterbear_proto::RecordingResponse;
use waterbear_recording::{Entry, Kind};

use crate::learning::Learning;
use crate::reel::Piece;

const SECOND: u64 = 1_000_000;
/// What memory holds at most, and for how long.
const MAX_BYTES: usize = 4 << 20;
const MAX_AGE_US: u64 = 300 * SECOND;
/// How much a recording has before and after its incident, as far as that fits into memory.
const LEAD_US: u64 = 60 * SECOND;
const TAIL_US: u64 = 5 * SECOND;
/// The retention of the files. The oldest go first.
const MAX_FILES: usize = 64;
const MAX_FILE_BYTES: u64 = 128 << 20;
const MAX_FILE_AGE_US: u64 = 30 * 86_400 * SECOND;
const FOLDER: &str = "recordings";

/// A recording on the disk. Its name has its times, since 1970: its beginning, its end, and its trace's time 0.
struct File {
    times_us: [u64; 3],
    bytes: u64,
    path: PathBuf,
}

/// The latest first.
fn files(folder: &Path) -> Vec<File> {
    let file = |entry: std::fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let times: Option<Vec<u64>> = name.strip_suffix(".jsonl")?.split('-').map(|time| time.parse().ok()).collect();
        Some(File { times_us: times?.try_into().ok()?, bytes: entry.metadata().ok()?.len(), path: entry.path() })
    };
    let mut files = Vec::from_iter(std::fs::read_dir(folder).into_iter().flatten().flatten().filter_map(file));
    files.sort_by_key(|file| std::cmp::Reverse(file.times_us[1]));
    files
}

fn remove_old(folder: &Path) {
    let mut bytes = 0;
    for (position, file) in files(folder).into_iter().enumerate() {
        bytes += file.bytes;
        if position >= MAX_FILES
            || bytes > MAX_FILE_BYTES
            || file.times_us[1].saturating_add(MAX_FILE_AGE_US) < now_us()
        {
            let _ = std::fs::remove_file(file.path);
        }
    }
}

/// The first piece has a frame, and all have one script.
fn render(pieces: &[&Piece], device: &str) -> Option<(RecordingResponse, [u64; 2])> {
    let (first, last, mut text) = (pieces.first()?, pieces.last()?, String::new());
    let (program, epoch_us) = (&first.script.plant.program, last.span_us[1].saturating_sub(last.end.microseconds()));
    for (position, piece) in pieces.iter().enumerate() {
        if let Some(frame) = piece.frame.as_ref().filter(|_| position == 0 || !piece.goes_on) {
            let mut line = serde_json::Map::from_iter([("t_us".to_owned(), frame.start.time.microseconds().into())]);
            if position == 0 {
                line.insert("epoch_us".to_owned(), epoch_us.into());
                line.extend(first.script.preamble.fields(program));
            }
            line.extend(frame.fields(device, position == 0));
            let _ = writeln!(text, "{}", Json::Object(line));
        }
        piece.tape.play(|entry| _ = writeln!(text, "{}", entry.json(program)));
    }
    let _ = writeln!(text, "{}", Entry::new(last.end, Kind::Wait).json(program));
    Some((RecordingResponse { text, epoch_us }, [first.span_us[0], last.span_us[1]]))
}

#[derive(Default)]
struct Contents {
    pieces: VecDeque<Piece>,
    /// The times of the incidents that have no file yet.
    marks_us: Vec<u64>,
    learning: Learning,
    swept_us: u64,
}

impl Contents {
    fn needs_sweeping(&self) -> bool {
        now_us() > self.swept_us + 3600 * SECOND
    }

    fn needs_disk(&self) -> bool {
        !self.marks_us.is_empty() || self.needs_sweeping() || self.learning.is_overdue()
    }

    fn add(&mut self, piece: Piece) {
        match self.pieces.back_mut() {
            Some(last)
                if piece.goes_on && piece.frame.is_none() && piece.tape.bytes() == 0 && last.tape.bytes() == 0 =>
            {
                (last.end, last.span_us[1]) = (piece.end, piece.span_us[1]);
            }
            _ => self.pieces.push_back(piece),
        }
    }

    /// The pieces round a time, from a frame on.
    fn window(&self, time_us: u64) -> Vec<&Piece> {
        let at = self.pieces.iter().rposition(|piece| piece.span_us[0] <= time_us.saturating_add(SECOND / 1000));
        let Some(at) = at.filter(|at| time_us <= self.pieces[*at].span_us[1] + SECOND) else { return Vec::new() };
        let is_alike = |piece: &&Piece| Arc::ptr_eq(&piece.script, &self.pieces[at].script);
        let mut start = at + 1;
        for (position, piece) in (0..=at).rev().zip(self.pieces.range(..=at).rev().take_while(is_alike)) {
            start = if piece.frame.is_some() { position } else { start };
            if start == position && piece.span_us[0].saturating_add(LEAD_US) <= time_us {
                break;
            }
        }
        let is_wanted =
            |piece: &&Piece| start <= at && is_alike(piece) && piece.span_us[0] <= time_us.saturating_add(TAIL_US);
        self.pieces.range(start..).take_while(is_wanted).collect()
    }

    /// Whether an incident's file must be written now, since its time is over or its beginning would soon be forgotten.
    fn is_due(&self, mark_us: u64) -> bool {
        let later = self.pieces.iter().filter(|piece| piece.span_us[1] >= mark_us);
        now_us() >= mark_us.saturating_add(TAIL_US) || later.map(Piece::bytes).sum::<usize>() >= MAX_BYTES / 4
    }

    /// Forgets whole stretches from one frame to the next, but never the last.
    fn forget(&mut self) {
        let mut bytes: usize = self.pieces.iter().map(Piece::bytes).sum();
        while let Some(next) = self.pieces.iter().skip(1).position(|piece| piece.frame.is_some()) {
            if bytes <= MAX_BYTES && self.pieces[next].span_us[1] + MAX_AGE_US >= now_us() {
                break;
            }
            bytes -= self.pieces.drain(..=next).map(|piece| piece.bytes()).sum::<usize>();
        }
    }
}

#[derive(Clone)]
pub(crate) struct Journal {
    device: String,
    folder: PathBuf,
    contents: Arc<Mutex<Contents>>,
    /// Held from a cut until its pieces are in, so that they stay in order.
    pub(crate) turn: Arc<tokio::sync::Mutex<()>>,
}

impl Journal {
    /// `folder` is the device's.
    pub(crate) fn new(device: &str, folder: &Path) -> Journal {
        let (contents, turn) = Default::default();
        Journal { device: device.to_owned(), folder: folder.to_owned(), contents, turn }
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn file(&self, pieces: Vec<Piece>, marks_us: Vec<u64>, is_last: bool) -> std::io::Result<()> {
        let (mut contents, folder, mut written) = (self.contents(), self.folder.join(FOLDER), Ok(()));
        for piece in pieces {
            contents.learning.take(&piece, &self.folder);
            contents.add(piece);
        }
        contents.marks_us.extend(marks_us);
        contents.marks_us.sort();
        while let Some(mark_us) = contents.marks_us.first().copied().filter(|mark| is_last || contents.is_due(*mark)) {
            // Incidents that come close together share a file.
            contents.marks_us.retain(|other| *other > mark_us.saturating_add(SECOND));
            if let Some((recording, [from, to])) = render(&contents.window(mark_us), &self.device) {
                let path = folder.join(format!("{from}-{to}-{}.jsonl", recording.epoch_us));
                (written, contents.swept_us) = (written.and(disk::write(&path, recording.text.as_bytes())), 0);
            }
        }
        if contents.needs_sweeping() {
            remove_old(&folder);
            contents.swept_us = now_us();
        }
        contents.forget();
        written.and(contents.learning.keep(is_last))
    }

    /// Takes what a reel has recorded, and the times of new incidents. If it `is_last`, all is written now.
    pub(crate) async fn take(&self, pieces: Vec<Piece>, marks_us: Vec<u64>, is_last: bool) -> Result<(), Error> {
        // An idle device needs no thread for this.
        let is_idle = !is_last
            && marks_us.is_empty()
            && pieces.iter().all(|piece| piece.frame.is_none() && piece.tape.bytes() == 0)
            && self.contents.try_lock().is_ok_and(|contents| !contents.needs_disk());
        let journal = self.clone();
        let file = move || journal.file(pieces, marks_us, is_last);
        let filed = if is_idle { file() } else { blocking(file).await? };
        filed.map_err(|error| Error::Broken(format!("it cannot write its disk: {error}")))
    }

    fn find(&self, time_us: u64) -> Option<RecordingResponse> {
        let contents = self.contents();
        let margin = |file: &File| {
            Some(
                time_us
                    .saturating_add(SECOND)
                    .checked_sub(file.times_us[0])?
                    .min(file.times_us[1].checked_sub(time_us)?),
            )
        };
        let best = files(&self.folder.join(FOLDER))
            .into_iter()
            .filter_map(|file| Some((margin(&file)?, file)))
            .max_by_key(|found| found.0);
        let is_pending = contents.marks_us.iter().any(|mark| mark.abs_diff(time_us) <= SECOND);
        let read = |(_, file): (u64, File)| {
            Some(RecordingResponse { text: std::fs::read_to_string(file.path).ok()?, epoch_us: file.times_us[2] })
        };
        let remembered = || Some(render(&contents.window(time_us), &self.device)?.0);
        if is_pending { remembered().or_else(|| read(best?)) } else { best.and_then(read).or_else(remembered) }
    }

    pub(crate) async fn recording(&self, time_us: u64) -> Result<RecordingResponse, Error> {
        let journal = self.clone();
        let missing = || Error::NotFound(format!("{} has no recording of that time, or has it no longer", self.device));
        blocking(move || journal.find(time_us)).await?.ok_or_else(missing)
    }

    pub(crate) async fn experience(&self) -> Result<Option<Vec<u8>>, Error> {
        let journal = self.clone();
        Ok(blocking(move || journal.contents().learning.experience()).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_recordings_are_kept_and_none_beyond_its_age() {
        let folder = tempfile::tempdir().unwrap();
        let write = |end_us: u64| std::fs::write(folder.path().join(format!("0-{end_us}-0.jsonl")), "").unwrap();
        let ends = || Vec::from_iter(files(folder.path()).iter().map(|file| file.times_us[1]));
        let (now, day) = (now_us(), 86_400 * SECOND);
        [now - 31 * day, now - 29 * day].into_iter().for_each(write);
        remove_old(folder.path());
        assert_eq!(ends(), [now - 29 * day]);
        (0..70).for_each(|age| write(now - age));
        remove_old(folder.path());
        assert_eq!(ends(), Vec::from_iter((0..64).map(|age| now - age)));
    }
}
