//! Judges rows of values. All changes of a row count as one, so each monitor is shown them together.

use waterbear_engine::{Progress, Time};
use waterbear_model::Port;

use super::Judge;
use crate::entry::{Entry, Kind};

/// For so long after its own longest time, a goal is unknown when the samples may have missed a violation.
const DOUBT: Time = Time(2_000_000_000);
/// The most events that enforcers send for one change.
const MAX_EVENTS: u64 = 100_000;

impl Judge {
    /// The event that is taken to have brought a port's value, if the row names none that is WITH it.
    fn carrier(&self, port: Port, events: &[Port]) -> Option<Port> {
        let flat = self.machine().program().flat();
        let is_usual = |event: &Port| !flat.event(*event).name.to_uppercase().starts_with("INIT");
        let carriers = || flat.carriers(port);
        carriers()
            .find(|event| events.contains(event))
            .or_else(|| carriers().find(is_usual))
            .or_else(|| carriers().next())
    }

    /// Fires the clocks that are due, and shows the monitors what enforcers send then.
    fn pass_time(&mut self, time: Time) {
        while self.player.machine.advance(time, &mut self.book) == Progress::Busy {
            if !self.book.enforcers.is_empty() {
                self.player.machine.run(MAX_EVENTS, &mut self.book);
                self.show_changes(&[]);
            }
        }
    }

    /// Sends a row's changes through the enforcers: first those that no enforcer takes, and then what is switched off.
    fn send_changes(&mut self, row: &Entry) {
        let program = self.machine().program().clone();
        let mut changes = Vec::new();
        for (port, words) in row.values().filter(|(_, words)| !words.is_empty()) {
            let origin = self.followers.iter().find(|(input, _)| *input == port).map(|(_, origin)| *origin);
            let event = self.carrier(origin.unwrap_or(port), &row.events).filter(|_| self.have_enforcers_entered);
            match event.filter(|event| !program.enforcers_of(*event).is_empty()) {
                Some(event) => {
                    self.player.machine.supply(origin.unwrap_or(port), words);
                    changes.push((self.is_command(event), words.iter().any(|word| *word != 0), event));
                }
                None => origin.into_iter().chain([port]).for_each(|port| self.player.set(port, words)),
            }
        }
        changes.sort();
        let unchanged = row.events.iter().filter(|event| !program.enforcers_of(**event).is_empty());
        let mut sent = Vec::new();
        for event in changes.into_iter().map(|(.., event)| event).chain(unchanged.copied()) {
            if !sent.contains(&event) {
                sent.push(event);
                self.player.machine.arrive(event, &mut self.book);
                self.player.machine.run(MAX_EVENTS, &mut self.book);
            }
        }
    }

    fn is_command(&self, event: Port) -> bool {
        let program = self.machine().program();
        program.flat().with(event).any(|port| !program.boundary().measurements.contains(&port))
    }

    /// Shows a goal's monitor the events of a row and the values that have changed. Returns whether their order is known.
    pub(super) fn show(&mut self, at: usize, came: &[Port]) -> bool {
        let (case, machine) = (&self.book.cases[at], &self.player.machine);
        let (mut seen, mut changed) = (&case.shown[..], Vec::new());
        for port in &case.ports {
            let words = machine.program().words_in(machine.memory(), *port);
            changed.extend((seen.split_off(..words.len()) != Some(words)).then_some(*port));
        }
        let mut events = Vec::from_iter(came.iter().copied().filter(|event| case.events.contains(event)));
        if changed.is_empty() && events.is_empty() {
            return true;
        }
        let is_repeated = |event: &Port| events.iter().filter(|other| *other == event).count() > 1;
        let (has_missed, has_missed_named) = (events.iter().any(is_repeated), case.named.iter().any(is_repeated));
        events.extend(Vec::from_iter(changed.iter().filter_map(|port| self.carrier(*port, &events))));
        events.sort();
        events.dedup();
        // Of several steps, those come first that the goal wants first.
        let (position, due) = (case.position, machine.due(case.position).unwrap_or_default() as usize);
        let turn =
            |event: &Port| case.named.iter().cycle().skip(due).take(case.named.len()).position(|named| named == event);
        events.sort_by_key(|event| turn(event).unwrap_or(usize::MAX));
        let named = events.iter().filter(|event| turn(event).is_some()).count();
        let (is_lost, is_clear) =
            (has_missed_named || named > 1 && !case.is_ordered, !has_missed && changed.len().max(named) < 2);
        let shown = machine.words_of(&case.ports);
        let case = &mut self.book.cases[at];
        (case.shown, case.is_blind, self.is_unsettled) = (shown, is_lost, self.is_unsettled || is_lost);
        for event in events.into_iter().take(if is_lost { 0 } else { named.max(1) }) {
            self.player.machine.show(position, event, &mut self.book);
            self.book.find_step(at, &mut self.player.machine);
        }
        is_clear
    }

    fn doubt(&mut self, at: usize, time: Time) {
        let case = &mut self.book.cases[at];
        case.doubted_until = Some(Time(time.0.saturating_add(DOUBT.0 + case.longest_time.unwrap_or_default().0)));
    }

    fn show_changes(&mut self, events: &[Port]) {
        for (input, origin) in &self.followers {
            let words = self.player.machine.words_of(&[*origin]);
            self.player.machine.take_words(&[*input], &words);
        }
        for at in 0..self.book.cases.len() {
            if !self.book.cases[at].is_blind && !self.show(at, events) {
                self.doubt(at, self.machine().now());
            }
        }
    }

    /// Blinds the goals that lose a value in a row, and in a late one those with times whose values it changes.
    fn lose_sight(&mut self, row: &Entry) {
        let is_late = row.kind == Kind::LateRow;
        if !is_late && row.values().all(|(_, words)| !words.is_empty()) {
            return;
        }
        for at in 0..self.book.cases.len() {
            let case = &self.book.cases[at];
            let mut values = row.values().filter(|(port, _)| case.ports.contains(port));
            let is_touched =
                values.clone().next().is_some() || row.events.iter().any(|event| case.named.contains(event));
            let is_blurred = is_late && is_touched && case.longest_time.is_some();
            if is_blurred || values.any(|(_, words)| words.is_empty()) {
                (self.book.cases[at].is_blind, self.is_unsettled) = (true, true);
            }
            if is_blurred {
                self.doubt(at, row.time);
            }
        }
    }

    pub(super) fn take_sample(&mut self, entry: &Entry) {
        match entry.kind {
            Kind::Gap | Kind::Pause => {
                self.miss_events(false);
                self.is_paused = entry.kind == Kind::Pause;
            }
            Kind::Start => self.is_paused = false,
            _ => self.lose_sight(entry),
        }
        self.pass_time(entry.time);
        if self.book.enforcers.is_empty() {
            entry.values().for_each(|(port, words)| self.player.machine.take_words(&[port], words));
        } else {
            self.send_changes(entry);
            self.enter_enforcers();
        }
        for (port, words) in entry.values() {
            if words.is_empty() {
                self.book.unknown.insert(port);
            } else if !self.book.unknown.is_empty() {
                self.book.unknown.remove(&port);
            }
        }
        self.show_changes(&entry.events);
        if self.is_unsettled {
            let blind = Vec::from_iter((0..self.book.cases.len()).filter(|at| self.book.cases[*at].is_blind));
            self.settle();
            // A number that is there has been sent, even if it is the initial one.
            for at in blind {
                let case = &self.book.cases[at];
                if let Some(event) = case.events.first().filter(|_| !case.is_blind && case.named.is_empty()) {
                    self.player.machine.show(case.position, *event, &mut self.book);
                }
            }
        }
        self.pass_time(entry.time);
    }
}
