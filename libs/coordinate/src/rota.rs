//! One device's part in passing the turn round a sequence of steps.
//!
//! A position counts the steps so far, and only grows. A device that takes a step tells the one with the next held step, once
//! its pins have confirmed. A step that is only awaited needs no word: it moves the position on to just behind itself.
//!
//! After any device's start, no step is due until all agree on who runs. So each has then heard the greatest position that any
//! of them knows, and word from a process that has ended counts no more.

use std::collections::BTreeSet;

/// One step of a sequence.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// The position of its device among the sequence's.
    pub device: usize,
    /// It waits for its turn. Any other step comes when it likes.
    pub is_held: bool,
}

/// All that one device has to say to another about a sequence, so that only the newest note matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TurnNote {
    /// A random number that the sender draws each time the contract starts on it.
    pub life: u64,
    /// Stands for the lives of all devices, or is 0 until the sender has heard from each.
    pub view: u64,
    /// The stamp at which the sender had first heard from each.
    pub since: u64,
    /// The number of steps so far, if the sender knows.
    pub position: Option<u64>,
}

/// One device's part in passing the turn round a sequence.
#[derive(Clone, Debug)]
pub struct Rota {
    steps: Vec<Step>,
    me: usize,
    /// The latest note of each device, and what this one has to say.
    notes: Vec<Option<TurnNote>>,
    mine: TurnNote,
    /// The steps that have come while no position was known.
    early: BTreeSet<usize>,
    /// The steps whose pins have yet to confirm, and the position behind the last.
    unconfirmed: (Vec<usize>, u64),
    /// The position behind the last step that has come out of turn here.
    slipped: Option<u64>,
    /// The devices that are to get a note.
    owed: BTreeSet<usize>,
}

impl Rota {
    /// Makes the part of the device at the position `me`. `life` is a random number.
    pub fn new(steps: Vec<Step>, me: usize, life: u64) -> Rota {
        let devices = steps.iter().map(|step| step.device + 1).max().unwrap_or_default();
        let mine = TurnNote { life, view: 0, since: 0, position: None };
        let (early, unconfirmed, slipped) = Default::default();
        Rota { steps, me, notes: vec![None; devices], mine, early, unconfirmed, slipped, owed: (0..devices).collect() }
    }

    /// Goes on from what this device knew under an earlier contract with the same steps.
    pub fn succeed(&mut self, earlier: Rota) {
        (self.mine.position, self.early) = (earlier.mine.position, earlier.early);
        (self.unconfirmed, self.slipped) = (earlier.unconfirmed, earlier.slipped);
    }

    fn others(&self) -> impl Iterator<Item = Option<&TurnNote>> {
        self.notes.iter().enumerate().filter(|(device, _)| *device != self.me).map(|(_, note)| note.as_ref())
    }

    fn is_agreed(&self) -> bool {
        self.mine.view != 0 && self.others().all(|note| note.is_some_and(|note| note.view == self.mine.view))
    }

    fn step_at(&self, position: u64) -> usize {
        (position % self.steps.len() as u64) as usize
    }

    /// The steps from a position up to the next that is held, with that.
    fn stretch(&self, position: u64) -> impl Iterator<Item = usize> + use<> {
        let (first, count) = (self.step_at(position), self.steps.len());
        let awaited = (0..count).take_while(|ahead| !self.steps[(first + ahead) % count].is_held).count();
        (0..count.min(awaited + 1)).map(move |ahead| (first + ahead) % count)
    }

    /// Takes a note from the device at a position.
    pub fn hear(&mut self, from: usize, note: TurnNote) {
        let Some(known) = self.notes.get_mut(from).filter(|_| from != self.me) else { return };
        if known.replace(note).is_none_or(|earlier| earlier.life != note.life) {
            self.owed.insert(from);
        }
    }

    /// One of this device's steps has come.
    pub fn take(&mut self, step: usize) {
        let Some(position) = self.mine.position else {
            self.early.insert(step);
            return;
        };
        let distance = self.distance(step) as u64;
        self.unconfirmed.1 = position.max(self.unconfirmed.1).saturating_add(distance + 1);
        self.slipped = (distance > 0).then_some(self.unconfirmed.1).or(self.slipped);
        self.unconfirmed.0.retain(|other| *other != step);
        self.unconfirmed.0.push(step);
    }

    /// The steps whose pins have yet to confirm.
    pub fn unconfirmed(&self) -> &[usize] {
        &self.unconfirmed.0
    }

    /// The equipment has missed those, so the first of them is due again.
    pub fn retract(&mut self) {
        self.unconfirmed = Default::default();
    }

    /// The number of steps so far as far as this device knows, if it knows any.
    pub fn count(&self) -> Option<u64> {
        self.mine.position.map(|position| position.max(self.unconfirmed.1))
    }

    /// Whether a step has come out of turn here within the last round, so that another device may wrongly have the turn.
    pub fn has_slipped(&self) -> bool {
        self.slipped
            .zip(self.count())
            .is_some_and(|(slipped, count)| count - slipped.min(count) <= self.steps.len() as u64)
    }

    /// An early step that lies behind a held one has been counted already.
    fn learn(&mut self, position: u64) {
        self.mine.position = self.mine.position.max(Some(position));
        let early = std::mem::take(&mut self.early);
        self.stretch(position).filter(|step| early.contains(step)).for_each(|step| self.take(step));
    }

    /// On the first device, while nobody knows a position: the stamp by which all devices held their steps. The caller is to
    /// find out which step is due at that stamp or later, and to [`Self::begin`] with it.
    pub fn needs_beginning(&self) -> Option<u64> {
        let is_needed = self.me == 0 && self.mine.position.is_none() && self.is_agreed();
        is_needed.then(|| self.others().flatten().map(|note| note.since).fold(self.mine.since, u64::max))
    }

    /// Says which step is due first.
    pub fn begin(&mut self, step: u64) {
        self.learn(step);
        self.owed.extend(0..self.notes.len());
    }

    /// Does all that can be done now, and gives the notes to send, each with its device's position. `is_confirmed` says whether
    /// a step's pins have confirmed.
    pub fn advance(&mut self, stamp: u64, mut is_confirmed: impl FnMut(usize) -> bool) -> Vec<(usize, TurnNote)> {
        let lives = self.others().try_fold(self.mine.life, |sum, note| Some(sum.wrapping_add(note?.life)));
        let view = lives.map_or(0, |sum| sum.max(1));
        if view != self.mine.view {
            if self.mine.view == 0 {
                self.mine.since = stamp;
                // If nobody knows a position, the one that they begin with will cover what has come so far.
                if self.others().flatten().all(|note| note.position.is_none()) {
                    self.early.clear();
                }
            }
            self.mine.view = view;
            self.owed.extend(0..self.notes.len());
        }
        let told = self.others().flatten().filter(|note| note.view == view).filter_map(|note| note.position).max();
        if let Some(position) = told.filter(|_| view != 0 && (self.mine.position.is_some() || self.is_agreed())) {
            self.learn(position);
        }
        self.unconfirmed.0.retain(|step| !is_confirmed(*step));
        if let (waiting, position @ 1..) = &self.unconfirmed
            && waiting.is_empty()
        {
            let position = *position;
            self.unconfirmed.1 = 0;
            self.learn(position);
            self.owed.extend(self.stretch(position).last().map(|step| self.steps[step].device));
        }
        let owed = std::mem::take(&mut self.owed);
        owed.into_iter().filter(|device| *device != self.me).map(|device| (device, self.mine)).collect()
    }

    /// The step of this device that may go now.
    pub fn due(&self) -> Option<usize> {
        let step = self.step_at(self.mine.position.filter(|_| self.unconfirmed.1 == 0 && self.is_agreed())?);
        (self.steps[step].device == self.me).then_some(step)
    }

    /// How many steps come before this one, as far as this device knows.
    pub fn distance(&self, step: usize) -> usize {
        let position = self.mine.position.unwrap_or_default().max(self.unconfirmed.1);
        (step + self.steps.len() - self.step_at(position)) % self.steps.len()
    }
}
