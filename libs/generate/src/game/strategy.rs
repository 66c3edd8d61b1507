//! The best answers of a solved game, as an automaton.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;
use waterbear_enforce::Goal;
use waterbear_engine::{Machine, Role, Substitute};
use waterbear_model::Port;
use waterbear_st::Type;
use waterbear_verify::Obstacle;

use super::course::Root;
use super::solver::Solver;

#[derive(Clone, Default)]
pub(super) struct State {
    /// For each letter that the model expects: the events to send, and the next state.
    pub(super) moves: BTreeMap<usize, (Vec<Substitute>, usize)>,
    /// The held events that may yet be sent.
    pub(super) owed: BTreeSet<Port>,
    /// What is sure about the goals, to name it by. `None` in the middle of a chain.
    pub(super) words: Option<Vec<String>>,
}

pub(super) struct Strategy {
    /// The first is that of the cold start.
    pub(super) states: Vec<State>,
    /// For each root, unless it is lost.
    pub(super) entries: Vec<Option<usize>>,
    /// It refuses only events that would violate a goal at once.
    pub(super) lenient: bool,
}

impl State {
    /// Keeps the words that are true of another situation too.
    pub(super) fn agree(&mut self, words: &[String]) {
        self.words.get_or_insert_with(|| words.to_vec()).retain(|word| words.contains(word));
    }
}

impl Strategy {
    /// The first root is the cold start, and is not lost.
    pub(super) fn of(solver: &mut Solver, roots: &[Root], goals: &[&Goal]) -> Result<Strategy, Obstacle> {
        let mut positions = IndexSet::new();
        let entry =
            |root: &Root| (!solver.positions[root.position].lost).then(|| positions.insert_full(root.position).0);
        let mut this = Strategy { entries: roots.iter().map(entry).collect(), states: Vec::new(), lenient: true };
        while let Some(&position) = positions.get_index(this.states.len()) {
            let mut state = State::default();
            for (letter, choice) in solver.positions[position].choices.clone() {
                let best = solver.choices[choice].best;
                let target = positions.insert_full(solver.open(choice, best)?).0;
                state.moves.insert(letter, (solver.choices[choice].answers[best].0.clone(), target));
                this.lenient &= solver.is_lenient(choice)?;
            }
            for possible in &solver.beliefs[position].states {
                state.agree(&words(solver.arena.machine(*possible), goals));
            }
            this.states.push(state);
        }
        this.note_debts(|letter| solver.alphabet.letters[letter].0);
        Ok(this)
    }

    /// An event is owed in the states that lead to its release before it comes again or is withdrawn.
    fn note_debts(&mut self, event_of: impl Fn(usize) -> Port) {
        let (mut sources, mut pending) = (vec![Vec::new(); self.states.len()], Vec::new());
        for (from, state) in self.states.iter().enumerate() {
            for (letter, (sends, to)) in &state.moves {
                sources[*to].push((from, event_of(*letter), sends));
                let released = sends.iter().filter(|sent| sent.event != event_of(*letter) && sent.withdrawn == 0);
                pending.extend(released.map(|sent| (from, sent.event)));
            }
        }
        let mut owed = vec![BTreeSet::new(); self.states.len()];
        while let Some((state, event)) = pending.pop() {
            if owed[state].insert(event) {
                let earlier = sources[state]
                    .iter()
                    .filter(|source| source.1 != event && source.2.iter().all(|sent| sent.event != event));
                pending.extend(earlier.map(|source| (source.0, event)));
            }
        }
        self.states.iter_mut().zip(owed).for_each(|(state, owed)| state.owed = owed);
    }

    /// Whether it forwards everything.
    pub(super) fn is_idle(&self, event_of: impl Fn(usize) -> Port) -> bool {
        self.states
            .iter()
            .flat_map(|state| &state.moves)
            .all(|(letter, (sends, _))| *sends == [event_of(*letter).into()])
    }
}

/// The blocks whose Booleans in a `never` are true, and the state of any other goal.
fn words(machine: &Machine, goals: &[&Goal]) -> Vec<String> {
    let (program, mut words) = (machine.program(), IndexSet::new());
    for goal in goals {
        let ports = goal.never.iter().flat_map(|never| never.ports());
        let active = ports.filter(|port| *program.type_of(*port) == Type::BOOL && machine.read(*port).words[0] != 0);
        words.extend(active.filter_map(|port| program.flat().block(port.block).name.rsplit('.').next()));
        let states =
            machine.attachment_states(Role::Monitor).filter(|monitor| goal.never.is_none() && monitor.0 == goal.name);
        words.extend(states.map(|monitor| monitor.1));
    }
    words.into_iter().map(str::to_owned).collect()
}
