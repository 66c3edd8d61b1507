//! Splits text into tokens.

use crate::literal::{parse_temporal, temporal_prefix};
use crate::problem::{Placement, Problem, ProblemKind, Source, Span};
use crate::types::Elementary;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token {
    /// A name or keyword, with any `package::` qualifiers.
    Word(String),
    /// A type name and its `#`, as in `INT#5` or `Colour#Red`.
    Prefix(String),
    Integer(i128),
    Real(f64),
    Temporal(Elementary, i64),
    Text {
        wide: bool,
        units: Vec<u16>,
    },
    Symbol(&'static str),
    End,
}

/// Longer symbols come before their prefixes.
const SYMBOLS: &[&str] = &[
    ":=", "=>", "<=", ">=", "<>", "**", "..", "(", ")", "[", "]", ",", ";", ":", ".", "+", "-", "*", "/", "=", "<",
    ">", "&", "%",
];

/// Operators from C that FBDK accepts, and what they stand for.
const BORROWED: [(&str, &str); 5] = [("!=", "<>"), ("==", "="), ("&&", "&"), ("||", "OR"), ("!", "NOT")];

/// The tokens of `source`, the last of which is [`Token::End`].
pub(crate) fn tokens(source: &Source) -> Result<Vec<(Token, Span)>, Problem> {
    let mut lexer = Lexer {
        source,
        at: 0,
        line: source.line,
        column: if let Placement::From(column) = source.placement { column } else { 1 },
        start: Span::default(),
    };
    let mut tokens = Vec::new();
    loop {
        lexer.skip_blanks()?;
        let after_dot = matches!(tokens.last(), Some((Token::Symbol("."), _)));
        let token = lexer.token(after_dot)?;
        let done = token == Token::End;
        tokens.push((token, lexer.span()));
        if done {
            return Ok(tokens);
        }
    }
}

/// Where a comment ends that may hold others. `None` if they do not pair up, as in code from before comments could nest.
fn nested_end(text: &str, open: &str, close: &str) -> Option<usize> {
    let (mut depth, mut at) = (0, 0);
    loop {
        let end = at + text[at..].find(close)?;
        depth += text[at..end].matches(open).count();
        if depth == 0 {
            return Some(end);
        }
        (depth, at) = (depth - 1, end + close.len());
    }
}

struct Lexer<'a> {
    source: &'a Source,
    at: usize,
    line: u32,
    column: u32,
    start: Span,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        &self.source.text[self.at..]
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let taken = &self.rest()[..bytes];
        self.at += bytes;
        if let Placement::From(_) = self.source.placement {
            for c in taken.chars() {
                (self.line, self.column) = if c == '\n' { (self.line + 1, 1) } else { (self.line, self.column + 1) };
            }
        }
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest().find(|c| !wanted(c)).unwrap_or(self.rest().len()))
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text);
        if found {
            self.take(text.len());
        }
        found
    }

    fn span(&self) -> Span {
        let columns = match (self.source.placement, self.start.columns) {
            (Placement::Within(columns), _) => columns,
            (_, start) => start.map(|(first, _)| {
                (first, if self.line == self.start.line { self.column } else { first }.max(first + 1))
            }),
        };
        Span { end: self.at as u32, columns, ..self.start }
    }

    fn error(&self, message: impl Into<String>) -> Problem {
        Problem::new(ProblemKind::Syntax, &self.source.file, self.span(), message)
    }

    fn skip_blanks(&mut self) -> Result<(), Problem> {
        loop {
            self.take_while(char::is_whitespace);
            self.start = Span {
                start: self.at as u32,
                end: self.at as u32,
                line: self.line,
                columns: Some((self.column, self.column)),
            };
            if self.eat("//") {
                self.take_while(|c| c != '\n');
                continue;
            }
            let brackets = [("(*", "*)"), ("/*", "*/"), ("{", "}")];
            let Some((open, close)) = brackets.into_iter().find(|(open, _)| self.eat(open)) else { return Ok(()) };
            let length = nested_end(self.rest(), open, close).or_else(|| self.rest().find(close));
            let length = length.ok_or_else(|| self.error(format!("`{open}` has no `{close}`")))?;
            self.take(length + close.len());
        }
    }

    fn token(&mut self, after_dot: bool) -> Result<Token, Problem> {
        match self.rest().chars().next() {
            None => Ok(Token::End),
            Some(first) if first.is_ascii_digit() => self.number(after_dot),
            Some(first) if first.is_alphabetic() || first == '_' => self.word(),
            Some(quote @ ('\'' | '"')) => self.text(quote),
            Some(_) if let Some((_, token)) = BORROWED.iter().find(|(text, _)| self.eat(text)) => {
                Ok(Token::Symbol(token))
            }
            Some(other) => match SYMBOLS.iter().find(|symbol| self.eat(symbol)) {
                Some(symbol) => Ok(Token::Symbol(symbol)),
                None => Err(self.error(format!("`{}` has no meaning in Structured Text", other.escape_debug()))),
            },
        }
    }

    fn word(&mut self) -> Result<Token, Problem> {
        let start = self.at;
        while !self.take_while(|c| c.is_alphanumeric() || c == '_').is_empty() && self.eat("::") {}
        let word = &self.source.text[start..self.at];
        if !self.eat("#") {
            return Ok(Token::Word(word.to_owned()));
        }
        let Some(ty) = temporal_prefix(word) else { return Ok(Token::Prefix(word.to_owned())) };
        let start = self.at;
        if ty.is_duration() {
            let _signed = self.eat("-") || self.eat("+");
            self.take_while(|c| c.is_ascii_alphanumeric() || c == '_' || c == '.');
        } else {
            while !self.take_while(|c| c.is_ascii_digit()).is_empty() && self.digit_follows(&['-', ':', '.']) {
                self.take(1);
            }
        }
        let text = &self.source.text[start..self.at];
        let value = parse_temporal(ty, text).ok_or_else(|| self.error(format!("`{text}` is not a {}", ty.name())))?;
        Ok(Token::Temporal(ty, value))
    }

    fn digit_follows(&self, separators: &[char]) -> bool {
        self.rest().strip_prefix(separators).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    /// After a dot the number selects a bit, so `x.1.0` holds no real.
    fn number(&mut self, after_dot: bool) -> Result<Token, Problem> {
        let start = self.at;
        let digit = |c: char| c.is_ascii_digit() || c == '_';
        let mut digits = self.take_while(digit);
        let mut radix = 10;
        if self.eat("#") {
            let base = digits.parse().ok().filter(|base| [2, 8, 10, 16].contains(base));
            radix = base.ok_or_else(|| self.error("a number's base is 2, 8 or 16"))?;
            digits = self.take_while(|c| c.is_ascii_alphanumeric() || c == '_');
        } else if !after_dot {
            if self.digit_follows(&['.']) {
                self.take(1);
                self.take_while(digit);
            }
            let exponent = self.rest().strip_prefix(['e', 'E']).map(|e| e.strip_prefix(['+', '-']).unwrap_or(e));
            if let Some(exponent) = exponent.filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit())) {
                self.take(self.rest().len() - exponent.len());
                self.take_while(digit);
            }
            if self.at > start + digits.len() {
                let real = self.source.text[start..self.at].replace('_', "").parse().ok();
                let real = real.filter(|real: &f64| real.is_finite());
                return real.map(Token::Real).ok_or_else(|| self.error("this number is too large for LREAL"));
            }
        }
        let integer = u64::from_str_radix(&digits.replace('_', ""), radix);
        let integer = integer.map_err(|_| self.error(format!("`{digits}` is not a 64-bit number in base {radix}")))?;
        Ok(Token::Integer(integer.into()))
    }

    /// A narrow string holds UTF-8 bytes, and a wide one UTF-16 units.
    fn text(&mut self, quote: char) -> Result<Token, Problem> {
        let wide = quote == '"';
        let mut units = Vec::new();
        self.take(1);
        loop {
            let plain = self.take_while(|c| c != quote && c != '$');
            if wide {
                units.extend(plain.encode_utf16());
            } else {
                units.extend(plain.bytes().map(u16::from));
            }
            if self.rest().is_empty() {
                return Err(self.error(format!("this string has no closing {quote}")));
            }
            if self.take(1) != "$" {
                return Ok(Token::Text { wide, units });
            }
            units.push(self.escape(wide)?);
        }
    }

    fn escape(&mut self, wide: bool) -> Result<u16, Problem> {
        let unit = match self.rest().bytes().next().map(|byte| byte.to_ascii_uppercase()) {
            Some(byte @ (b'$' | b'\'' | b'"')) => byte,
            Some(b'L' | b'N') => b'\n',
            Some(b'P') => 0x0c,
            Some(b'R') => b'\r',
            Some(b'T') => b'\t',
            _ => {
                let width = if wide { 4 } else { 2 };
                let code = self.rest().get(..width).and_then(|digits| u16::from_str_radix(digits, 16).ok());
                let code = code.ok_or_else(|| self.error("`$` starts an escape; write `$$` for a dollar sign"))?;
                self.take(width);
                return Ok(code);
            }
        };
        self.take(1);
        Ok(unit.into())
    }
}
