//! The tests of a `resume` line, which look at the running plant.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use waterbear_engine::{Program, Subject, Test};
use waterbear_model::{BlockId, Code, Diagnostic, Library, Location, Port, PortKind};

/// The word that stands for a block's state in a `resume` test, in the place of a variable.
pub const STATE: &str = "ECC";
/// The prefix that marks a goal's name in a `resume` test.
pub const GOAL: &str = "goal:";
/// The names of a timer's states in a `resume` test.
pub const TIMER_STATES: [&str; 2] = ["Stopped", "Running"];

const OPERATORS: [(&str, &[Ordering]); 6] = [
    ("<>", &[Less, Greater]),
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("=", &[Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

/// The offset in its block of the word that a test means by a variable. For an output that is sent, it is the value
/// that receivers last got.
pub fn tested_offset(program: &Program, block: BlockId, variable: &str) -> Option<u32> {
    let (flat, slot) = (program.flat(), program.slot(block, variable).filter(|slot| slot.variable.ty.is_scalar())?);
    let is_sent = |port: Port| flat.carriers(port).next().is_some();
    let sent = slot.sent.filter(|_| flat.own_port(block, variable, &[PortKind::Output]).is_some_and(is_sent));
    Some(sent.unwrap_or(slot.variable.offset))
}

pub(crate) struct Tests<'a> {
    pub(crate) program: &'a Program,
    pub(crate) library: &'a Library,
    pub(crate) at: &'a Location,
    /// The enforcer's, which sees no other's blocks.
    pub(crate) device: Option<&'a str>,
}

impl Tests<'_> {
    fn problem(&self, message: String) -> Diagnostic {
        Diagnostic::new(Code::Contract, self.at, message)
    }

    /// Reads tests that are joined by `AND`.
    pub(crate) fn all(&self, text: &str) -> Result<Vec<Test>, Diagnostic> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let tests = words.split(|word| word.eq_ignore_ascii_case("AND"));
        tests.map(|words| self.one(words)).collect()
    }

    fn one(&self, words: &[&str]) -> Result<Test, Diagnostic> {
        let text = words.join(" ");
        let compared = OPERATORS.iter().find_map(|(operator, passes)| Some((text.split_once(operator)?, *passes)));
        let ((name, value), passes) = match (compared, words) {
            (Some(compared), _) => compared,
            (None, [name]) => ((*name, "TRUE"), &[Equal][..]),
            (None, [not, name]) if not.eq_ignore_ascii_case("NOT") => ((*name, "FALSE"), &[Equal][..]),
            _ => {
                let help = "write `Block.X`, `NOT Block.X` or `Block.X <= 3`, and join them by AND";
                return Err(self.problem(format!("`{text}` is no test")).help(help));
            }
        };
        Ok(Test { subject: self.subject(name.trim(), value.trim())?, passes: passes.to_vec() })
    }

    fn subject(&self, name: &str, value: &str) -> Result<Subject, Diagnostic> {
        if let Some((_, goal)) = name.split_at_checked(GOAL.len()).filter(|parts| parts.0.eq_ignore_ascii_case(GOAL)) {
            return Ok(Subject::Monitor(goal.to_owned(), value.to_owned()));
        }
        let (owner, variable) = name.rsplit_once('.').ok_or_else(|| self.problem(format!("{name} names no block")))?;
        let (program, block) = (self.program, self.block(owner)?);
        if variable.eq_ignore_ascii_case(STATE) {
            let states =
                if program.is_timer(block) { (0..).zip(TIMER_STATES).collect() } else { program.resting_states(block) };
            let found = states.iter().find(|state| state.1.eq_ignore_ascii_case(value));
            return found.map(|state| Subject::State(block, state.0)).ok_or_else(|| {
                let unknown = self.problem(format!("{owner} never waits in a state named {value}"));
                unknown.suggest(value, "its states are", states.iter().map(|state| state.1))
            });
        }
        let (offset, slot) = tested_offset(program, block, variable)
            .zip(program.slot(block, variable))
            .ok_or_else(|| self.problem(format!("{owner} has no Boolean, number or enumeration named {variable}")))?;
        let value = self.library.scope(&self.at.file).literal(&self.at.source(value), &slot.variable.ty)?;
        Ok(Subject::Variable(block, offset, value))
    }

    fn block(&self, name: &str) -> Result<BlockId, Diagnostic> {
        let flat = self.program.flat();
        let mut blocks: Vec<BlockId> = flat.blocks_named(name).collect();
        if blocks.len() > 1 {
            blocks.retain(|block| flat.block(*block).name.eq_ignore_ascii_case(name));
        }
        match blocks[..] {
            [block] if self.device.is_none_or(|device| device == flat.device_of(block)) => Ok(block),
            [_] => Err(self.problem(format!("{name} is on another device than the contract's events"))),
            _ => Err(self.problem(format!("{name} is not the name of exactly one block"))),
        }
    }
}
