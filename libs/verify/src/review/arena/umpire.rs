//! Acts for the probe during one chain, and writes down what it is asked.

use waterbear_engine::{Observer, Substitute, Time};
use waterbear_explore::Witness;
use waterbear_model::{BlockId, Port};

pub(super) struct Umpire<'a> {
    /// The probe's position among the attachments.
    probe: usize,
    goals: &'a [String],
    /// What to send for the first events that the probe gets. It forwards those that come later.
    script: &'a [&'a [Substitute]],
    asked: usize,
    /// No block has sent anything since the probe last got an event.
    just_asked: bool,
    /// The events that the probe got after its script, with their data, up to any violation.
    pub(super) asks: Vec<(Port, Vec<u64>)>,
    /// The first goal to be violated, and whether the probe's own events did it.
    pub(super) violation: Option<(usize, bool)>,
    pub(super) senders: Vec<BlockId>,
}

impl<'a> Umpire<'a> {
    pub(super) fn new(probe: usize, goals: &'a [String], script: &'a [&'a [Substitute]]) -> Self {
        let (asked, just_asked, asks, violation, senders) = Default::default();
        Umpire { probe, goals, script, asked, just_asked, asks, violation, senders }
    }
}

impl Observer for Umpire<'_> {
    fn raised(&mut self, port: Port) {
        self.just_asked = false;
        if let Err(at) = self.senders.binary_search(&port.block) {
            self.senders.insert(at, port.block);
        }
    }

    fn decide(&mut self, enforcer: usize, event: Port, data: &[u64]) -> Option<Vec<Substitute>> {
        (enforcer == self.probe).then_some(())?;
        let scripted = self.script.get(self.asked);
        (self.asked, self.just_asked) = (self.asked + 1, true);
        if scripted.is_none() && self.violation.is_none() {
            self.asks.push((event, data.to_vec()));
        }
        Some(scripted.map_or_else(|| vec![event.into()], |sends| sends.to_vec()))
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        let goal = self.goals.iter().position(|goal| goal == name).filter(|_| violated);
        self.violation = self.violation.or(goal.map(|goal| (goal, self.just_asked)));
    }
}

impl Witness for Umpire<'_> {}
