//! Regular expressions over the events of a trace.

use std::collections::BTreeSet;

use waterbear_model::{Code, Diagnostic, FlatSystem, Location, Port};

/// The most names and operators in one pattern.
const MAX_TOKENS: usize = 500;

/// A set of output events.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Events {
    named: BTreeSet<Port>,
    /// It is all but those.
    others: bool,
}

/// A regular expression over the events of a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Matches one event of the set.
    One(Events),
    /// Matches each of the patterns, one after the other.
    Sequence(Vec<Pattern>),
    /// Matches any one of the patterns.
    Either(Vec<Pattern>),
    /// Matches the pattern any number of times, or not at all.
    Repeat(Box<Pattern>),
}

impl Events {
    /// The set of all events.
    pub const ALL: Events = Events { named: BTreeSet::new(), others: true };

    /// Whether the event is in the set.
    pub fn contains(&self, event: Port) -> bool {
        self.named.contains(&event) != self.others
    }

    /// The events that the set lists: its members, or the exceptions if it is a complement.
    pub fn named(&self) -> impl Iterator<Item = Port> {
        self.named.iter().copied()
    }

    fn complement(self) -> Events {
        Events { others: !self.others, ..self }
    }

    fn union(self, other: Events) -> Events {
        let others = self.others || other.others;
        let named = self
            .named()
            .chain(other.named())
            .filter(|event| (self.contains(*event) || other.contains(*event)) != others);
        Events { named: named.collect(), others }
    }

    /// Reads a set of events, which is a pattern without a sequence or a repetition.
    pub fn parse(text: &str, at: &Location, flat: &FlatSystem) -> Result<Events, Diagnostic> {
        single(Pattern::parse(text, at, flat)?, "a share", at)
    }
}

fn problem(at: &Location, message: String) -> Diagnostic {
    Diagnostic::new(Code::Property, at, message)
}

fn single(pattern: Pattern, user: &str, at: &Location) -> Result<Events, Diagnostic> {
    match pattern {
        Pattern::One(events) => Ok(events),
        _ => Err(problem(at, format!("{user} takes single events, not a sequence or a repetition"))),
    }
}

/// A dot belongs to a name only where it has a letter, a digit or an underscore on both sides.
fn tokens(text: &str) -> Vec<&str> {
    let (is_word, mut rest, mut tokens) = (|c: char| c.is_alphanumeric() || c == '_', text.trim(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let inside = |(at, c): &(usize, char)| is_word(*c) || (*c == '.' && rest[at + 1..].starts_with(is_word));
        let name = rest.char_indices().find(|character| !inside(character)).map_or(rest.len(), |character| character.0);
        let (token, after) = rest.split_at(if is_word(first) { name } else { first.len_utf8() });
        tokens.push(token);
        rest = after.trim_start();
    }
    tokens
}

struct Parser<'a> {
    rest: &'a [&'a str],
    at: &'a Location,
    flat: &'a FlatSystem,
}

impl Parser<'_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest.first().is_some_and(|next| next.eq_ignore_ascii_case(token)) && self.rest.split_off_first().is_some()
    }

    fn expected(&self, what: &str) -> Diagnostic {
        let found = self.rest.first().map_or("the end".to_owned(), |token| format!("`{token}`"));
        problem(self.at, format!("expected {what} in the pattern, found {found}"))
            .help("a pattern reads like `(not S1.EO1)* . S1.EO0`")
    }

    fn either(&mut self) -> Result<Pattern, Diagnostic> {
        let mut pattern = self.sequence()?;
        while self.eat("|") || self.eat("or") {
            pattern = match (pattern, self.sequence()?) {
                (Pattern::One(first), Pattern::One(second)) => Pattern::One(first.union(second)),
                (first, second) => Pattern::Either(vec![first, second]),
            };
        }
        Ok(pattern)
    }

    fn sequence(&mut self) -> Result<Pattern, Diagnostic> {
        let mut parts = vec![self.repetition()?];
        while self.eat(".") {
            parts.push(self.repetition()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Pattern::Sequence(parts) })
    }

    fn repetition(&mut self) -> Result<Pattern, Diagnostic> {
        let mut pattern = self.item()?;
        while self.eat("and") {
            let [first, second] = [pattern, self.item()?].map(|operand| single(operand, "`and`", self.at));
            pattern = Pattern::One(first?.complement().union(second?.complement()).complement());
        }
        while self.eat("*") {
            pattern = Pattern::Repeat(Box::new(pattern));
        }
        Ok(pattern)
    }

    fn item(&mut self) -> Result<Pattern, Diagnostic> {
        if self.eat("(") {
            let inner = self.either()?;
            return if self.eat(")") { Ok(inner) } else { Err(self.expected("`)`")) };
        }
        let events = match self.rest.first().copied() {
            _ if self.eat("not") => single(self.item()?, "`not`", self.at)?.complement(),
            _ if self.eat("true") => Events::ALL,
            _ if self.eat("false") => Events::default(),
            Some(name) if name.starts_with(|c: char| c.is_alphanumeric() || c == '_') && self.eat(name) => {
                let mut named = self.flat.sent_events(name).map_err(|error| error.at(Code::Property, self.at))?;
                named.retain(|event| self.flat.is_traced(*event));
                if named.is_empty() {
                    let unseen = problem(self.at, format!("no trace shows {name}, since no block sends it"));
                    return Err(unseen.help("name an output event that follows it"));
                }
                Events { named: named.into_iter().collect(), others: false }
            }
            _ => return Err(self.expected("an event")),
        };
        Ok(Pattern::One(events))
    }
}

impl Pattern {
    /// Reads a pattern such as `(not S1.EO1)* . S1.EO0`, and binds its names to the system's events.
    pub fn parse(text: &str, at: &Location, flat: &FlatSystem) -> Result<Pattern, Diagnostic> {
        let tokens = tokens(text);
        if tokens.len() > MAX_TOKENS {
            return Err(Diagnostic::new(
                Code::Limit,
                at,
                format!("a pattern has at most {MAX_TOKENS} names and operators"),
            ));
        }
        let mut parser = Parser { rest: &tokens, at, flat };
        let pattern = parser.either()?;
        if parser.rest.is_empty() { Ok(pattern) } else { Err(parser.expected("` . `, `|` or `*`")) }
    }

    pub(super) fn named(&self) -> Vec<Port> {
        match self {
            Pattern::One(events) => events.named().collect(),
            Pattern::Sequence(parts) | Pattern::Either(parts) => parts.iter().flat_map(Pattern::named).collect(),
            Pattern::Repeat(inner) => inner.named(),
        }
    }
}
