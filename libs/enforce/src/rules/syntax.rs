//! The lines of a contract that is written as rules.

use super::paced::Pace;
use crate::contract::{Cursor, Parsed};

/// An event's name, and the text of its guard.
pub(super) type Guarded = (String, Option<String>);

/// A rule as written.
#[derive(Clone, Debug)]
pub(crate) enum RuleLine {
    /// `goal NAME, …`
    Goal(Vec<String>),
    /// `priority`
    Priority,
    /// `paced` or `deferred`
    Pace(Pace),
    /// `var NAME : TYPE [:= VALUE]`
    Variable { name: String, ty: String, initial: Option<String> },
    /// `set NAME := VALUE when TRIGGER`
    Set { name: String, value: String, trigger: String },
    /// `hold EVENT[GUARD] while CONDITION [until TRIGGER]`
    Hold { command: Guarded, condition: String, release: Option<String> },
    /// `withdraw EVENT[GUARD] [with (VALUES)] [when CONDITION] [while CONDITION] [until TRIGGER]`
    Withdraw {
        command: Guarded,
        values: Option<String>,
        deadline: Option<String>,
        condition: Option<String>,
        release: Option<String>,
    },
    /// `share NAME of SIZE [resting TIME]`
    Share { name: String, size: String, rest: Option<String> },
    /// `take AMOUNT of NAME for EVENT[GUARD]`, or with `to start` in the place of `for`
    Take { amount: String, share: String, command: Guarded, is_momentary: bool },
    /// `step of NAME holds EVENT[GUARD]`, or with `awaits` in the place of `holds`
    Step { sequence: String, event: Guarded, is_held: bool },
    /// `clamp EVENT(NAME) to LEAST .. GREATEST`
    Clamp { event: String, name: String, range: [String; 2] },
    /// `ramp EVENT(NAME) by STEP per TIME`
    Ramp { event: String, name: String, step: String, per: String },
    /// `send EVENT[(VALUES)] when TRIGGER`
    Send { event: String, values: Option<String>, trigger: String },
}

impl Cursor<'_> {
    /// Reads the rest of a line that begins with this word, if that is a rule's.
    pub(crate) fn rule(&mut self, keyword: &str) -> Parsed<Option<RuleLine>> {
        Ok(Some(match keyword {
            "goal" => {
                let mut names = vec![self.name("a goal", '-')?];
                while self.eat(",") {
                    names.push(self.name("a goal", '-')?);
                }
                RuleLine::Goal(names)
            }
            "paced" => RuleLine::Pace(Pace::Paced),
            "deferred" => RuleLine::Pace(Pace::Deferred),
            "priority" => RuleLine::Priority,
            "var" => {
                let name = self.name("a variable", '_')?;
                self.require(":")?;
                let ty = self.name("a type", '_')?;
                RuleLine::Variable { name, ty, initial: self.clause(":=", &[])? }
            }
            "set" => {
                let name = self.name("a variable", '_')?;
                RuleLine::Set { name, value: self.demand(":=", &["when"])?, trigger: self.demand("when", &[])? }
            }
            "hold" => RuleLine::Hold {
                command: self.guarded_event()?,
                condition: self.demand("while", &["until"])?,
                release: self.clause("until", &[])?,
            },
            "withdraw" => self.withdrawal()?,
            "share" => RuleLine::Share {
                name: self.name("a share", '_')?,
                size: self.demand("of", &["resting"])?,
                rest: self.clause("resting", &[])?,
            },
            "take" => {
                let amount = self.name("a number of tokens", '_')?;
                self.require("of")?;
                let (share, is_momentary) = (self.name("a share", '_')?, self.eat("to"));
                self.require(if is_momentary { "start" } else { "for" })?;
                RuleLine::Take { amount, share, command: self.guarded_event()?, is_momentary }
            }
            "step" => {
                self.require("of")?;
                let (sequence, is_held) = (self.name("a sequence", '-')?, self.eat("holds"));
                if !is_held && !self.eat("awaits") {
                    return Err(self.expected("`holds` or `awaits`"));
                }
                RuleLine::Step { sequence, event: self.guarded_event()?, is_held }
            }
            "clamp" => {
                let ((event, name), range) = (self.number()?, self.demand("to", &[])?);
                let ends = range.split_once("..").ok_or_else(|| self.error("expected a range such as `0 .. 80`"))?;
                RuleLine::Clamp { event, name, range: [ends.0, ends.1].map(|end| end.trim().to_owned()) }
            }
            "ramp" => {
                let (event, name) = self.number()?;
                RuleLine::Ramp { event, name, step: self.demand("by", &["per"])?, per: self.demand("per", &[])? }
            }
            "send" => {
                let event = self.name("an event", '.')?;
                RuleLine::Send { event, values: self.values()?, trigger: self.demand("when", &[])? }
            }
            _ => return Ok(None),
        }))
    }

    fn withdrawal(&mut self) -> Parsed<RuleLine> {
        let command = self.guarded_event()?;
        if command.1.is_none() {
            let problem = self.error(format!("`withdraw` needs a guard that says when {} is in effect", command.0));
            return Err(problem.help(format!("write it as in `{}[OUT]`", command.0)));
        }
        let missing = self.error("expected (NAME := value, …) after `with`");
        let values = if self.eat("with") { Some(self.values()?.ok_or(missing)?) } else { None };
        let deadline = self.clause("when", &["while", "until"])?;
        let condition = self.clause("while", &["until"])?;
        if deadline.is_none() && condition.is_none() {
            return Err(self.expected("`when` or `while`"));
        }
        Ok(RuleLine::Withdraw { command, values, deadline, condition, release: self.clause("until", &[])? })
    }

    /// `EVENT(NAME)`
    fn number(&mut self) -> Parsed<(String, String)> {
        let event = self.name("an event", '.')?;
        let name = self.bracketed('(', ')')?.ok_or_else(|| self.expected("the number's name in parentheses"))?;
        Ok((event, name[1..name.len() - 1].trim().to_owned()))
    }

    fn require(&mut self, word: &str) -> Parsed<()> {
        if self.eat(word) { Ok(()) } else { Err(self.expected(&format!("`{word}`"))) }
    }

    /// The text between `word`, if that comes next, and the first of `ends` or the end of the line.
    fn clause(&mut self, word: &str, ends: &[&str]) -> Parsed<Option<String>> {
        if !self.eat(word) {
            return Ok(None);
        }
        match self.up_to(ends) {
            "" => Err(self.error(format!("nothing follows `{word}`"))),
            text => Ok(Some(text.to_owned())),
        }
    }

    fn demand(&mut self, word: &str, ends: &[&str]) -> Parsed<String> {
        self.clause(word, ends)?.ok_or_else(|| self.expected(&format!("`{word}`")))
    }
}
