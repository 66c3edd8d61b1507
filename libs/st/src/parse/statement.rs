//! Statements.

use super::{Parsed, Parser};
use crate::ast::{Arm, ExprKind, Statement};
use crate::lex::Token;

const OPENERS: &[&str] = &["IF", "CASE", "FOR", "WHILE", "REPEAT"];
const CLOSERS: &[&str] = &[
    "END_IF",
    "END_CASE",
    "END_FOR",
    "END_WHILE",
    "END_REPEAT",
    "END_ALGORITHM",
    "END_METHOD",
    "END_FUNCTION",
    "ELSE",
    "ELSIF",
    "UNTIL",
];

impl Parser<'_> {
    /// Statements up to a closing keyword, a case label or the end of the text.
    pub(super) fn statements(&mut self) -> Parsed<Vec<Statement>> {
        let mut statements = Vec::new();
        loop {
            while self.eat(";") {}
            if self.sees_closer() || self.sees_label() {
                return Ok(statements);
            }
            statements.push(self.nested(Self::statement)?);
        }
    }

    fn sees_closer(&self) -> bool {
        *self.peek() == Token::End || CLOSERS.iter().any(|word| self.sees(word))
    }

    fn sees_label(&self) -> bool {
        match self.peek() {
            Token::Word(_) | Token::Symbol("(") => {
                let ends = |count: &usize| {
                    self.ahead(*count).0 == Token::End
                        || [OPENERS, CLOSERS, &[":", ":=", ";"]]
                            .iter()
                            .copied()
                            .flatten()
                            .any(|word| self.sees_at(*count, word))
                };
                (0..).find(ends).is_some_and(|count| self.sees_at(count, ":"))
            }
            Token::Symbol(symbol) => *symbol == "-",
            _ => true,
        }
    }

    fn until(&mut self, end: &str) -> Parsed<Vec<Statement>> {
        let body = self.statements()?;
        self.expect(end).map(|()| body)
    }

    fn statement(&mut self) -> Parsed<Statement> {
        if self.eat("IF") {
            self.conditional()
        } else if self.eat("CASE") {
            self.case()
        } else if self.eat("FOR") {
            self.counted_loop()
        } else if self.eat("WHILE") {
            let condition = self.expression()?;
            self.expect("DO")?;
            Ok(Statement::While(condition, self.until("END_WHILE")?))
        } else if self.eat("REPEAT") {
            let (body, condition) = (self.until("UNTIL")?, self.expression()?);
            self.eat(";");
            self.expect("END_REPEAT").map(|()| Statement::Repeat(body, condition))
        } else {
            let statement = self.simple()?;
            if self.eat(";") || self.sees_closer() {
                return Ok(statement);
            }
            let mut problem = self.expected("`;`");
            problem.span = self.previous();
            Err(problem)
        }
    }

    fn simple(&mut self) -> Parsed<Statement> {
        let span = self.span();
        if self.eat("EXIT") {
            return Ok(Statement::Exit(span));
        } else if self.eat("CONTINUE") {
            return Ok(Statement::Continue(span));
        } else if self.eat("RETURN") {
            return Ok(Statement::Return);
        }
        let target = self.postfix()?;
        if matches!(target.kind, ExprKind::Call(..)) {
            return Ok(Statement::Call(target));
        }
        self.expect(":=")?;
        Ok(Statement::Assign(target, self.expression()?))
    }

    fn otherwise(&mut self, end: &str) -> Parsed<Vec<Statement>> {
        if self.eat("ELSE") { self.until(end) } else { self.expect(end).map(|()| Vec::new()) }
    }

    fn conditional(&mut self) -> Parsed<Statement> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.eat("ELSIF") {
            let condition = self.expression()?;
            self.expect("THEN")?;
            branches.push((condition, self.statements()?));
        }
        Ok(Statement::If(branches, self.otherwise("END_IF")?))
    }

    fn case(&mut self) -> Parsed<Statement> {
        let selector = self.expression()?;
        self.expect("OF")?;
        let mut arms = Vec::new();
        while !self.sees_closer() {
            let labels = self.separated(|parser| {
                let first = parser.expression()?;
                Ok((first, if parser.eat("..") { Some(parser.expression()?) } else { None }))
            })?;
            self.expect(":")?;
            arms.push(Arm { labels, body: self.statements()? });
        }
        Ok(Statement::Case(selector, arms, self.otherwise("END_CASE")?))
    }

    fn counted_loop(&mut self) -> Parsed<Statement> {
        let counter = self.postfix()?;
        self.expect(":=")?;
        let from = self.expression()?;
        self.expect("TO")?;
        let to = self.expression()?;
        let by = if self.eat("BY") { Some(self.expression()?) } else { None };
        self.expect("DO")?;
        Ok(Statement::For { counter: Box::new(counter), from, to, by, body: self.until("END_FOR")? })
    }
}
