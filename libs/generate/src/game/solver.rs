//! The safety game, solved from the start outwards.
//!
//! An enforcer sees only events, so a position is a *belief*: all that the plant may be doing, given what it has sent.
//! At each letter the most permissive answer is taken, until that turns out to lose. So only what is needed gets
//! explored.

use std::collections::{BTreeMap, HashSet, VecDeque};

use indexmap::IndexSet;
use waterbear_engine::Substitute;
use waterbear_model::Port;
use waterbear_verify::{Arena, Move, Obstacle};

use super::alphabet::Alphabet;

const MAX_POSITIONS: usize = 300_000;
/// Moves that are looked at.
const MAX_EFFORT: usize = 20_000_000;

/// The position in which a goal may have been violated.
pub(super) const LOST: usize = 0;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Belief {
    /// The chain may have ended in these states, or be about to make these asks.
    pub(super) states: Vec<u32>,
    asks: Vec<u32>,
    /// The events that were refused and have not come again.
    pub(super) held: Vec<Port>,
}

#[derive(Default)]
pub(super) struct Position {
    pub(super) lost: bool,
    expanded: bool,
    /// For each letter that can come.
    pub(super) choices: BTreeMap<usize, usize>,
    /// The choices that have settled for it.
    parents: Vec<usize>,
}

/// The events to send, and the position that they lead to once that is known.
type Answer = (Vec<Substitute>, Option<usize>);

pub(super) struct Choice {
    position: usize,
    pub(super) event: Port,
    asks: Vec<u32>,
    /// From the most permissive on.
    pub(super) answers: Vec<Answer>,
    /// The answers before this one lose.
    pub(super) best: usize,
}

/// What the enforcer may do.
pub(super) struct Powers {
    /// In the order in which held ones are released.
    pub(super) controllable: Vec<Port>,
    /// The events that the goals name.
    pub(super) named: Vec<Port>,
    /// An event that is refused is held, and otherwise discarded.
    pub(super) holds: bool,
    /// The commands that may be taken back, and then are held. The first is the first to go.
    pub(super) withdrawals: Vec<Substitute>,
    /// The events that they may be taken back for.
    pub(super) threats: Vec<Port>,
}

impl Powers {
    /// How an answer to an event can begin: by forwarding it, and else by refusing it or by as few withdrawals as will
    /// do.
    fn openings(&self, event: Port) -> Vec<Vec<Substitute>> {
        if self.controllable.contains(&event) {
            return vec![vec![event.into()], Vec::new()];
        }
        let mut openings = vec![Vec::new()];
        for withdrawal in self.withdrawals.iter().filter(|_| self.threats.contains(&event)) {
            openings.extend(openings.clone().into_iter().map(|opening| [opening, vec![*withdrawal]].concat()));
        }
        openings.sort_by_key(Vec::len);
        openings.iter_mut().for_each(|opening| opening.push(event.into()));
        openings
    }
}

pub(super) struct Solver<'a> {
    pub(super) arena: Arena,
    pub(super) alphabet: Alphabet<'a>,
    powers: Powers,
    pub(super) beliefs: IndexSet<Belief>,
    pub(super) positions: Vec<Position>,
    pub(super) choices: Vec<Choice>,
    /// The choices whose best answer may have changed, and the positions that have come to be worth expanding.
    unsettled: Vec<usize>,
    frontier: VecDeque<usize>,
    /// The positions that are known to be won, until an answer is struck.
    won: HashSet<usize>,
    effort: usize,
}

impl<'a> Solver<'a> {
    pub(super) fn new(arena: Arena, alphabet: Alphabet<'a>, powers: Powers) -> Self {
        let (beliefs, positions) = ([Belief::default()].into(), vec![Position { lost: true, ..Position::default() }]);
        let (choices, unsettled, frontier, won, effort) = Default::default();
        Solver { arena, alphabet, powers, beliefs, positions, choices, unsettled, frontier, won, effort }
    }

    pub(super) fn spend(&mut self, effort: usize) -> Result<(), Obstacle> {
        self.effort += effort;
        if self.positions.len() > MAX_POSITIONS {
            Err(Obstacle::Stopped(format!("the search stopped at its limit, after {MAX_POSITIONS} positions")))
        } else if self.effort > MAX_EFFORT {
            Err(Obstacle::Stopped(format!("the search stopped at its limit, after {MAX_EFFORT} moves")))
        } else {
            Ok(())
        }
    }

    /// The position in which the plant has made one of these moves.
    pub(super) fn position(&mut self, moves: &[Move], held: Vec<Port>) -> usize {
        let mut belief = Belief { held, ..Belief::default() };
        for next in moves {
            match *next {
                Move::Asks(ask) => belief.asks.push(ask),
                Move::Ends { state, .. } => belief.states.push(state),
                Move::Violates { .. } => return LOST,
            }
        }
        belief.asks.sort_unstable();
        belief.states.sort_unstable();
        belief.states.dedup();
        let (position, new) = self.beliefs.insert_full(belief);
        if new {
            self.positions.push(Position::default());
        }
        position
    }

    /// Whether the goals can be kept from a position. If so, the best answers from there on do it.
    ///
    /// Each round begins afresh from what the best answers lead to, so that little is spent on what has been given up.
    pub(super) fn wins(&mut self, root: usize) -> Result<bool, Obstacle> {
        self.propagate()?;
        while !self.positions[root].lost && !self.won.contains(&root) {
            let reached = self.reach(root)?;
            self.frontier = reached.iter().copied().filter(|position| !self.positions[*position].expanded).collect();
            if self.frontier.is_empty() {
                self.won.extend(&reached);
            }
            for _ in 0..2 * reached.len() {
                let Some(position) = self.frontier.pop_front() else { break };
                self.expand(position)?;
                self.propagate()?;
            }
        }
        Ok(!self.positions[root].lost)
    }

    /// The positions that the best answers lead to, short of those that are won.
    fn reach(&mut self, root: usize) -> Result<IndexSet<usize>, Obstacle> {
        let (mut reached, mut at) = (IndexSet::from([root]), 0);
        while let Some(&position) = reached.get_index(at) {
            let choices = self.positions[position].choices.values().map(|choice| &self.choices[*choice]);
            reached.extend(
                choices.filter_map(|choice| choice.answers[choice.best].1).filter(|target| !self.won.contains(target)),
            );
            at += 1;
        }
        self.spend(reached.len()).map(|()| reached)
    }

    fn propagate(&mut self) -> Result<(), Obstacle> {
        while let Some(choice) = self.unsettled.pop() {
            self.settle(choice)?;
        }
        Ok(())
    }

    fn concede(&mut self, position: usize) {
        self.positions[position].lost = true;
        self.unsettled.append(&mut self.positions[position].parents);
    }

    /// Rules out a position.
    pub(super) fn lose(&mut self, position: usize) {
        self.won = HashSet::new();
        self.concede(position);
    }

    /// Rules out an answer.
    pub(super) fn strike(&mut self, choice: usize, answer: usize) {
        self.won = HashSet::new();
        self.choices[choice].answers[answer].1 = Some(LOST);
        self.unsettled.push(choice);
    }

    /// Finds the letters that can come next, after any number of chains that the enforcer does not see.
    fn expand(&mut self, position: usize) -> Result<(), Obstacle> {
        if std::mem::replace(&mut self.positions[position].expanded, true) {
            return Ok(());
        }
        let Belief { mut states, mut asks, held } = self.beliefs[position].clone();
        let mut seen: HashSet<u32> = states.iter().copied().collect();
        while let Some(state) = states.pop() {
            let steps = self.arena.steps(state)?;
            self.spend(steps.len())?;
            for (_, next) in steps.iter() {
                match *next {
                    Move::Asks(ask) => asks.push(ask),
                    Move::Ends { state, .. } => states.extend(seen.insert(state).then_some(state)),
                    Move::Violates { .. } => {
                        self.concede(position);
                        return Ok(());
                    }
                }
            }
        }
        let mut letters = BTreeMap::<usize, Vec<u32>>::new();
        asks.into_iter()
            .for_each(|ask| letters.entry(self.alphabet.letter(self.arena.ask(ask))).or_default().push(ask));
        for (letter, asks) in letters {
            let (event, mut answers) = (self.alphabet.letters[letter].0, Vec::new());
            for sends in self.powers.openings(event) {
                let others: Vec<Port> = held
                    .iter()
                    .copied()
                    .filter(|other| *other != event && sends.iter().all(|sent| sent.event != *other))
                    .collect();
                self.releases(&asks, sends, &others, 0, &mut answers)?;
            }
            self.positions[position].choices.insert(letter, self.choices.len());
            self.unsettled.push(self.choices.len());
            self.choices.push(Choice { position, event, asks, answers, best: 0 });
        }
        Ok(())
    }

    /// Adds the answers that begin with `sends` and go on with some of `held`, the longest first. Orders that violate a
    /// goal at once are not pursued. That rules out none for events that no goal names, so two of those end an answer.
    fn releases(
        &mut self,
        asks: &[u32],
        sends: Vec<Substitute>,
        held: &[Port],
        unnamed: usize,
        answers: &mut Vec<Answer>,
    ) -> Result<(), Obstacle> {
        if !held.is_empty() && unnamed < 2 && !self.moves(asks, &sends)?.iter().any(is_immediate) {
            for event in held {
                let others: Vec<Port> = held.iter().copied().filter(|other| other != event).collect();
                let unnamed = unnamed + usize::from(!self.powers.named.contains(event));
                self.releases(asks, [&sends[..], &[(*event).into()]].concat(), &others, unnamed, answers)?;
            }
        }
        answers.push((sends, None));
        self.spend(1)
    }

    fn moves(&mut self, asks: &[u32], sends: &[Substitute]) -> Result<Vec<Move>, Obstacle> {
        self.spend(asks.len())?;
        asks.iter().map(|ask| Ok(self.arena.answer(*ask, sends)?)).collect()
    }

    /// The position that an answer leads to.
    pub(super) fn open(&mut self, choice: usize, answer: usize) -> Result<usize, Obstacle> {
        let Choice { position, event, asks, answers, .. } = &self.choices[choice];
        if let Some(known) = answers[answer].1 {
            return Ok(known);
        }
        let (asks, sends, before) = (asks.clone(), answers[answer].0.clone(), &self.beliefs[*position].held);
        let waits = |controlled: &Port| match sends.iter().find(|sent| sent.event == *controlled) {
            Some(sent) => sent.withdrawn != 0,
            None => self.powers.holds && (controlled == event || before.contains(controlled)),
        };
        let held = self.powers.controllable.iter().copied().filter(waits).collect();
        let moves = self.moves(&asks, &sends)?;
        let target = self.position(&moves, held);
        self.choices[choice].answers[answer].1 = Some(target);
        Ok(target)
    }

    fn settle(&mut self, choice: usize) -> Result<(), Obstacle> {
        let Choice { position, best, ref answers, .. } = self.choices[choice];
        if self.positions[position].lost {
            return Ok(());
        }
        for answer in best..answers.len() {
            let target = self.open(choice, answer)?;
            if !self.positions[target].lost {
                self.choices[choice].best = answer;
                self.positions[target].parents.push(choice);
                self.frontier.push_back(target);
                return Ok(());
            }
        }
        self.concede(position);
        Ok(())
    }

    /// Whether its event is forwarded unless that would violate a goal at once.
    pub(super) fn is_lenient(&mut self, choice: usize) -> Result<bool, Obstacle> {
        let Choice { event, best, ref answers, ref asks, .. } = self.choices[choice];
        let (forwards, asks) = (answers[best].0.contains(&event.into()), asks.clone());
        Ok(forwards || self.moves(&asks, &[event.into()])?.iter().all(is_immediate))
    }
}

fn is_immediate(next: &Move) -> bool {
    matches!(next, Move::Violates { at_once: true, .. })
}
