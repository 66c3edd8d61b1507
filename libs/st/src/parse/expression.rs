//! Expressions, by precedence climbing.

use super::{Parsed, Parser};
use crate::ast::{Argument, Expr, ExprKind, Name, Operator};
use crate::lex::Token;
use crate::problem::Span;
use crate::types::Elementary;

const OPERATORS: &[(&str, Operator, u8)] = &[
    ("OR", Operator::Or, 1),
    ("XOR", Operator::Xor, 2),
    ("AND", Operator::And, 3),
    ("&", Operator::And, 3),
    ("=", Operator::Equal, 4),
    ("<>", Operator::NotEqual, 4),
    ("<", Operator::Less, 5),
    ("<=", Operator::LessOrEqual, 5),
    (">", Operator::Greater, 5),
    (">=", Operator::GreaterOrEqual, 5),
    ("+", Operator::Add, 6),
    ("-", Operator::Subtract, 6),
    ("*", Operator::Multiply, 7),
    ("/", Operator::Divide, 7),
    ("MOD", Operator::Modulo, 7),
    ("**", Operator::Power, 8),
];

/// Words that end an expression and so can never name a variable.
const RESERVED: &[&str] = &["THEN", "ELSE", "ELSIF", "DO", "OF", "UNTIL", "IF", "END_IF", "END_ALGORITHM"];

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Parsed<Expr> {
        self.nested(|parser| parser.binary(0))
    }

    fn since(&self, start: Span, kind: ExprKind) -> Expr {
        Expr { kind, span: start.to(self.previous()) }
    }

    fn binary(&mut self, above: u8) -> Parsed<Expr> {
        let mut left = self.unary()?;
        while let Some(&(_, operator, level)) = OPERATORS.iter().find(|entry| entry.2 > above && self.sees(entry.0)) {
            self.at += 1;
            self.deepen()?;
            let right = self.nested(|parser| parser.binary(level))?;
            left = self.since(left.span, ExprKind::Binary(operator, Box::new(left), Box::new(right)));
        }
        Ok(left)
    }

    fn unary(&mut self) -> Parsed<Expr> {
        let start = self.span();
        let wrap = if self.sees("NOT") && !self.sees_named_argument(2) {
            ExprKind::Not
        } else if self.sees("-") {
            ExprKind::Negate
        } else if self.eat("+") {
            return self.nested(Self::unary);
        } else {
            return self.postfix();
        };
        self.at += 1;
        let operand = self.nested(Self::unary)?;
        Ok(self.since(start, wrap(Box::new(operand))))
    }

    fn sees_named_argument(&self, count: usize) -> bool {
        matches!(self.ahead(count).0, Token::Word(_))
            && (self.sees_at(count + 1, ":=") || self.sees_at(count + 1, "=>"))
    }

    pub(super) fn postfix(&mut self) -> Parsed<Expr> {
        let depth = self.depth;
        let mut expr = self.primary()?;
        loop {
            let start = expr.span;
            let kind = if self.eat("[") {
                let indexes = self.separated(Self::expression)?;
                self.expect("]")?;
                ExprKind::Index(Box::new(expr), indexes)
            } else if self.eat(".") {
                self.selector(expr)?
            } else if let Some(path) = expr.path().filter(|path| path.len() > 1 && self.eat("(")) {
                let text = Vec::from_iter(path.iter().map(|name| &*name.text)).join(".");
                ExprKind::Call(Name { text, span: start }, self.arguments()?)
            } else {
                self.depth = depth;
                return Ok(expr);
            };
            self.deepen()?;
            expr = self.since(start, kind);
        }
    }

    /// What follows a dot: a member, a bit number, or a part such as `%B1` or `%X(i)`.
    fn selector(&mut self, owner: Expr) -> Parsed<ExprKind> {
        let owner = Box::new(owner);
        if !self.eat("%") {
            return Ok(match self.peek() {
                Token::Word(_) => ExprKind::Member(owner, self.name()?),
                _ => ExprKind::Part(owner, Elementary::Bool, Box::new(self.primary()?)),
            });
        }
        let wrong = self.expected("X, B, W, D or L and a number");
        let name = self.name()?;
        let size = match name.text.as_bytes()[0].to_ascii_uppercase() {
            b'X' => Elementary::Bool,
            b'B' => Elementary::Byte,
            b'W' => Elementary::Word,
            b'D' => Elementary::Dword,
            b'L' => Elementary::Lword,
            _ => return Err(wrong),
        };
        let number = match &name.text[1..] {
            "" => self.primary()?,
            digits => self.since(name.span, ExprKind::Integer(digits.parse::<u32>().map_err(|_| wrong)?.into())),
        };
        Ok(ExprKind::Part(owner, size, Box::new(number)))
    }

    fn primary(&mut self) -> Parsed<Expr> {
        if self.sees("THIS") && self.sees_at(1, ".") {
            self.at += 2;
        }
        // EcoStruxure puts a namespace before a type, as in `Main.Colour#red`.
        let is_part = |count: &usize| matches!(self.ahead(*count).0, Token::Word(_)) && self.sees_at(count + 1, ".");
        let namespace = 2 * (0..).step_by(2).take_while(is_part).count();
        if matches!(self.ahead(namespace).0, Token::Prefix(_)) {
            self.at += namespace;
        }
        let (token, span) = self.ahead(0).clone();
        let reserved = RESERVED.iter().any(|word| self.sees(word));
        self.at += 1;
        let kind = match token {
            Token::Integer(value) => ExprKind::Integer(value),
            Token::Real(value) => ExprKind::Real(value),
            Token::Temporal(ty, value) => ExprKind::Temporal(ty, value),
            Token::Text { wide, units } => ExprKind::Text { wide, units },
            Token::Prefix(text) => ExprKind::Typed(Name { text, span }, Box::new(self.nested(Self::unary)?)),
            Token::Word(word) if word.eq_ignore_ascii_case("TRUE") => ExprKind::Bool(true),
            Token::Word(word) if word.eq_ignore_ascii_case("FALSE") => ExprKind::Bool(false),
            Token::Word(text) if !reserved && self.eat("(") => ExprKind::Call(Name { text, span }, self.arguments()?),
            Token::Word(text) if !reserved => ExprKind::Name(Name { text, span }),
            Token::Symbol("(") => self.parenthesised()?,
            Token::Symbol("[") => {
                let elements = self.separated(Self::element)?;
                self.expect("]").map(|()| ExprKind::Array(elements))?
            }
            _ => {
                self.at -= 1;
                return Err(self.expected("a value"));
            }
        };
        Ok(self.since(span, kind))
    }

    fn parenthesised(&mut self) -> Parsed<ExprKind> {
        let kind = if self.sees_named_argument(0) {
            ExprKind::Struct(self.separated(|parser| {
                let name = parser.name()?;
                parser.expect(":=")?;
                Ok((name, parser.expression()?))
            })?)
        } else {
            self.expression()?.kind
        };
        self.expect(")").map(|()| kind)
    }

    fn element(&mut self) -> Parsed<(u64, Expr)> {
        match *self.peek() {
            Token::Integer(count) if self.sees_at(1, "(") => {
                self.at += 2;
                let repeated = self.expression()?;
                self.expect(")").map(|()| (count as u64, repeated))
            }
            _ => Ok((1, self.expression()?)),
        }
    }

    fn arguments(&mut self) -> Parsed<Vec<Argument>> {
        if self.eat(")") {
            return Ok(Vec::new());
        }
        let arguments = self.separated(|parser| {
            let name = if parser.sees_named_argument(0) { Some(parser.name()?) } else { None };
            let output = name.is_some() && !parser.eat(":=") && parser.eat("=>");
            Ok(Argument { name, output, value: parser.expression()? })
        })?;
        self.expect(")").map(|()| arguments)
    }
}
