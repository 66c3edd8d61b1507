//! The text form of contracts.

use waterbear_model::{Code, Diagnostic, Diagnostics, Location, strip_comment};

use crate::rules::RuleLine;

const DEFAULT_CAPACITY: u32 = 64;
const MAX_CAPACITY: u32 = 1024;

/// A contract as written. Its names mean nothing until it is bound to a program.
#[derive(Clone, Debug)]
pub struct Contract {
    /// The name that follows the keyword `contract`.
    pub name: String,
    /// The part of the file that holds this contract.
    pub text: String,
    /// The place of the `contract` line.
    pub at: Location,
    pub(crate) capacity: u32,
    pub(crate) initial: Option<(String, Location)>,
    pub(crate) lines: Vec<(Line, Location)>,
    /// A contract has either these, or states and transitions.
    pub(crate) rules: Vec<(RuleLine, Location)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Line {
    Transition {
        from: String,
        to: String,
        kind: Kind<Action>,
        event: String,
        guard: Option<String>,
    },
    /// `initial STATE when CONDITION [with ACTIONS]`
    Entry {
        state: String,
        condition: String,
        actions: Vec<Action>,
    },
    /// `resume STATE [when TESTS]`
    Resume {
        state: String,
        tests: Option<String>,
    },
    /// `rearm GOAL`
    Rearm(String),
    /// `leave STATE with ACTIONS`
    Exit {
        state: String,
        actions: Vec<Action>,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Kind<A> {
    Forward,
    Discard,
    Buffer,
    Replace(Vec<A>),
}

#[derive(Clone, Debug)]
pub(crate) struct Action {
    pub(crate) event: String,
    /// `(NAME := value, …)`
    pub(crate) values: Option<String>,
}

impl Contract {
    /// Reads the contracts in a file. On success there is at least one.
    pub fn parse(text: &str, file: &str) -> Result<Vec<Contract>, Diagnostics> {
        let (mut contracts, mut diagnostics) = (Vec::<Contract>::new(), Diagnostics::default());
        let mut preamble = String::new();
        for (number, line) in (1..).zip(text.lines()) {
            let mut cursor = Cursor { rest: strip_comment(line), at: Location::new(file, number) };
            if !cursor.rest.is_empty()
                && diagnostics.take(cursor.line(&mut contracts)).is_none()
                && contracts.is_empty()
            {
                return Err(diagnostics);
            }
            preamble = preamble + line + "\n";
            if let Some(contract) = contracts.last_mut() {
                contract.text += &std::mem::take(&mut preamble);
            }
        }
        if contracts.is_empty() {
            diagnostics.push(
                Diagnostic::new(Code::Contract, &Location::new(file, 1), "there is no contract in this file")
                    .help("start with `contract NAME`"),
            );
        }
        diagnostics.or(())?;
        diagnostics.extend(contracts.iter().filter_map(Contract::shape_problem));
        diagnostics.or(contracts)
    }

    fn shape_problem(&self) -> Option<Diagnostic> {
        let problem = |at, what: &str| Diagnostic::new(Code::Contract, at, format!("{} has {what}", self.name));
        match self.rules.first() {
            Some((_, at)) if self.initial.is_some() || !self.lines.is_empty() => {
                Some(problem(at, "both rules and states").help("make two contracts of it"))
            }
            None if self.initial.is_none() => Some(problem(&self.at, "no initial state").help("add `initial STATE`")),
            _ => None,
        }
    }
}

pub(crate) struct Cursor<'a> {
    rest: &'a str,
    at: Location,
}

pub(crate) type Parsed<T> = Result<T, Diagnostic>;

fn in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The characters of `text` that are outside strings, each with its position and the depth of brackets after it.
fn unquoted(text: &str) -> impl Iterator<Item = (usize, char, i32)> {
    let (mut quote, mut escaped, mut depth) = (None, false, 0);
    text.char_indices().filter_map(move |(at, c)| {
        match (quote, c) {
            (Some(_), _) if std::mem::take(&mut escaped) => {}
            (Some(_), '$') => escaped = true,
            (Some(open), _) if open == c => quote = None,
            (Some(_), _) => {}
            (None, '\'' | '"') => quote = Some(c),
            (None, _) => {
                depth += i32::from("([".contains(c)) - i32::from(")]".contains(c));
                return Some((at, c, depth));
            }
        }
        None
    })
}

impl<'a> Cursor<'a> {
    pub(crate) fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Contract, &self.at, message)
    }

    pub(crate) fn expected(&self, what: &str) -> Diagnostic {
        match self.rest.split_whitespace().next() {
            Some(found) => self.error(format!("expected {what}, found `{found}`")),
            None => self.error(format!("expected {what} before the end of the line")),
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest.trim_start();
        taken
    }

    pub(crate) fn eat(&mut self, text: &str) -> bool {
        let whole_word = |rest: &str| !(text.starts_with(in_name) && rest.starts_with(in_name));
        let found = self
            .rest
            .split_at_checked(text.len())
            .is_some_and(|(head, rest)| head.eq_ignore_ascii_case(text) && whole_word(rest));
        self.take(if found { text.len() } else { 0 });
        found
    }

    /// A name, in which `also` may occur.
    pub(crate) fn name(&mut self, what: &str, also: char) -> Parsed<String> {
        let ends = |(at, c): &(usize, char)| !(in_name(*c) || *c == also) || self.rest[*at..].starts_with("->");
        match self.rest.char_indices().find(ends).map_or(self.rest.len(), |(at, _)| at) {
            0 => Err(self.expected(what)),
            length => Ok(self.take(length).to_owned()),
        }
    }

    fn state(&mut self) -> Parsed<String> {
        self.name("a state", '-')
    }

    /// The text from an opening bracket to its partner, if one comes next.
    pub(crate) fn bracketed(&mut self, open: char, close: char) -> Parsed<Option<&'a str>> {
        if !self.rest.starts_with(open) {
            return Ok(None);
        }
        match unquoted(self.rest).find(|(_, _, depth)| *depth == 0) {
            Some((at, c, _)) if c == close => Ok(Some(self.take(at + 1))),
            _ => Err(self.error(format!("this `{open}` has no `{close}`"))),
        }
    }

    /// The text up to the first of these words that stands outside all brackets, or else to the end of the line.
    pub(crate) fn up_to(&mut self, words: &[&str]) -> &'a str {
        let is_end = |(at, c, depth): &(usize, char, i32)| {
            let follows = |word: &&str| {
                let mut ahead = Cursor { rest: self.rest[*at..].trim_start(), at: Location::default() };
                ahead.eat(word) && !ahead.rest.starts_with('.')
            };
            *depth == 0 && c.is_whitespace() && words.iter().any(follows)
        };
        self.take(unquoted(self.rest).find(is_end).map_or(self.rest.len(), |(at, ..)| at))
    }

    /// `EVENT[GUARD]`, whose guard is optional.
    pub(crate) fn guarded_event(&mut self) -> Parsed<(String, Option<String>)> {
        let event = self.name("an event", '.')?;
        Ok((event, self.bracketed('[', ']')?.map(|text| text[1..text.len() - 1].to_owned())))
    }

    /// `(NAME := value, …)`, if that comes next and is not empty.
    pub(crate) fn values(&mut self) -> Parsed<Option<String>> {
        Ok(self.bracketed('(', ')')?.filter(|text| !text[1..text.len() - 1].trim().is_empty()).map(str::to_owned))
    }

    fn line(&mut self, contracts: &mut Vec<Contract>) -> Parsed<()> {
        let first = self.name("`contract`, a rule, `initial` or a transition", '-')?;
        let keyword = if self.rest.starts_with("->") { String::new() } else { first.to_lowercase() };
        if keyword == "contract" {
            let (name, at) = (self.name("the contract's name", '-')?, self.at.clone());
            if contracts.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
                return Err(self.error(format!("there are two contracts named {name}")));
            }
            contracts.push(Contract {
                name,
                text: String::new(),
                at,
                capacity: DEFAULT_CAPACITY,
                initial: None,
                lines: Vec::new(),
                rules: Vec::new(),
            });
        } else {
            let contract =
                contracts.last_mut().ok_or_else(|| self.error(format!("expected `contract NAME`, found `{first}`")))?;
            let line = match keyword.as_str() {
                "capacity" => self.capacity().map(|capacity| contract.capacity = capacity).map(|()| None)?,
                "initial" => self.initial(contract)?,
                "resume" => {
                    let state = self.state()?;
                    Some(Line::Resume { state, tests: self.eat("when").then(|| self.take(self.rest.len()).to_owned()) })
                }
                "rearm" => Some(Line::Rearm(self.name("a goal", '-')?)),
                "leave" => Some(Line::Exit { state: self.state()?, actions: self.actions()? }),
                keyword => match self.rule(keyword)? {
                    Some(rule) => {
                        contract.rules.push((rule, self.at.clone()));
                        None
                    }
                    None => Some(self.transition(first)?),
                },
            };
            contract.lines.extend(line.map(|line| (line, self.at.clone())));
        }
        if self.rest.is_empty() { Ok(()) } else { Err(self.expected("the end of the line")) }
    }

    fn capacity(&mut self) -> Parsed<u32> {
        let capacity =
            self.name("a number", '_')?.parse().ok().filter(|capacity| (1..=MAX_CAPACITY).contains(capacity));
        capacity.ok_or_else(|| self.error(format!("a buffer's capacity is from 1 to {MAX_CAPACITY} events")))
    }

    fn initial(&mut self, contract: &mut Contract) -> Parsed<Option<Line>> {
        let state = self.state()?;
        if !self.eat("when") {
            let earlier = contract.initial.replace((state, self.at.clone()));
            return earlier.map_or(Ok(None), |(_, at)| {
                Err(self.error(format!("the initial state was already given on line {}", at.line)))
            });
        }
        let condition = self.up_to(&["with"]).to_owned();
        let actions = if self.rest.is_empty() { Vec::new() } else { self.actions()? };
        Ok(Some(Line::Entry { state, condition, actions }))
    }

    fn transition(&mut self, from: String) -> Parsed<Line> {
        if !self.eat("->") {
            return Err(self
                .expected("`->`")
                .help("a transition reads like `Idle -> Running forward Panel.Press[On]`"));
        }
        let to = self.state()?;
        let kinds = [
            ("forward", Kind::Forward),
            ("discard", Kind::Discard),
            ("buffer", Kind::Buffer),
            ("replace", Kind::Replace(Vec::new())),
        ];
        let kind = kinds.into_iter().find(|(word, _)| self.eat(word));
        let (_, mut kind) = kind.ok_or_else(|| self.expected("forward, discard, replace or buffer"))?;
        let (event, guard) = self.guarded_event()?;
        if let Kind::Replace(actions) = &mut kind {
            *actions = self.actions()?;
        }
        Ok(Line::Transition { from, to, kind, event, guard })
    }

    fn actions(&mut self) -> Parsed<Vec<Action>> {
        if !self.eat("with") {
            return Err(self.expected("`with` and the events to send"));
        }
        let mut actions = Vec::new();
        while actions.is_empty() || self.eat(",") || self.eat(";") || !self.rest.is_empty() {
            let event = self.name("an event", '.')?;
            actions.push(Action { event, values: self.values()? });
        }
        Ok(actions)
    }
}

/// The goals that a text's contracts say they have rules for, as they spell them. A text that is not valid has none.
pub fn goals_of(text: &str) -> Vec<String> {
    let lines = Contract::parse(text, "").into_iter().flatten().flat_map(|contract| contract.rules);
    lines.flat_map(|(line, _)| if let RuleLine::Goal(names) = line { names } else { Vec::new() }).collect()
}
