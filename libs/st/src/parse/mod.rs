//! The parser's entry points, its cursor, and declarations.

mod expression;
mod statement;

use crate::ast::{Declaration, Expr, Name, Routine, Section, Transformation, TypeSpec};
use crate::lex::{Token, tokens};
use crate::problem::{Problem, ProblemKind, Source, Span};

/// How deep statements and expressions may nest. Each operator of a chain counts as one level.
const MAX_DEPTH: u32 = 200;

type Parsed<T> = Result<T, Problem>;

/// Parses an algorithm's text, with or without `ALGORITHM name … END_ALGORITHM` around it.
pub fn parse_algorithm(source: &Source) -> Parsed<Routine> {
    Parser::whole(source, |parser| {
        if parser.eat("ALGORITHM") {
            return parser.routine("END_ALGORITHM");
        }
        parser.bare_algorithm()
    })
}

/// Parses functions or methods, after any `PACKAGE` and `IMPORT` lines.
pub fn parse_routines(source: &Source) -> Parsed<Vec<Routine>> {
    Parser::whole(source, |parser| {
        parser.preamble()?;
        let mut routines = Vec::new();
        while *parser.peek() != Token::End {
            let end =
                if parser.eat("METHOD") { "END_METHOD" } else { parser.expect("FUNCTION").map(|_| "END_FUNCTION")? };
            routines.push(parser.routine(end)?);
        }
        Ok(routines)
    })
}

/// Parses the `VAR_GLOBAL CONSTANT` sections of a file of constants.
pub fn parse_variables(source: &Source) -> Parsed<Vec<Declaration>> {
    Parser::whole(source, |parser| {
        parser.preamble()?;
        if !parser.eat("GLOBALCONSTANTS") {
            return parser.sections();
        }
        parser.name()?;
        let variables = parser.sections()?;
        parser.expect("END_GLOBALCONSTANTS").map(|_| variables)
    })
}

/// Parses `RENAME a TO b;` lines and algorithms. The last algorithm needs no `ALGORITHM name … END_ALGORITHM` around
/// it.
pub fn parse_transformation(source: &Source) -> Parsed<Transformation> {
    Parser::whole(source, |parser| {
        let mut parsed = Transformation::default();
        while *parser.peek() != Token::End {
            if parser.eat("RENAME") {
                let (from, _, to) = (parser.expression()?, parser.expect("TO")?, parser.expression()?);
                parser.expect(";")?;
                parsed.renames.push((from, to));
            } else if parser.eat("ALGORITHM") {
                parsed.algorithms.push(parser.routine("END_ALGORITHM")?);
            } else {
                parsed.algorithms.push(parser.bare_algorithm()?);
                break;
            }
        }
        Ok(parsed)
    })
}

/// Parses a text that is one expression.
pub fn parse_expression(source: &Source) -> Parsed<Expr> {
    Parser::whole(source, Parser::expression)
}

/// Parses a text that is one data type, such as `ARRAY[1..4] OF INT`.
pub fn parse_type(source: &Source) -> Parsed<TypeSpec> {
    Parser::whole(source, Parser::type_spec)
}

struct Parser<'a> {
    source: &'a Source,
    tokens: Vec<(Token, Span)>,
    at: usize,
    depth: u32,
}

impl<'a> Parser<'a> {
    fn whole<T>(source: &'a Source, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let mut parser = Parser { source, tokens: tokens(source)?, at: 0, depth: 0 };
        let parsed = parse(&mut parser)?;
        if *parser.peek() == Token::End { Ok(parsed) } else { Err(parser.expected("nothing more")) }
    }

    fn ahead(&self, count: usize) -> &(Token, Span) {
        &self.tokens[(self.at + count).min(self.tokens.len() - 1)]
    }

    fn peek(&self) -> &Token {
        &self.ahead(0).0
    }

    fn span(&self) -> Span {
        self.ahead(0).1
    }

    fn previous(&self) -> Span {
        self.tokens[self.at.saturating_sub(1).min(self.tokens.len() - 1)].1
    }

    /// Whether the token `count` places on is this keyword or symbol.
    fn sees_at(&self, count: usize, text: &str) -> bool {
        match &self.ahead(count).0 {
            Token::Word(word) => word.eq_ignore_ascii_case(text),
            Token::Symbol(symbol) => *symbol == text,
            _ => false,
        }
    }

    fn sees(&self, text: &str) -> bool {
        self.sees_at(0, text)
    }

    fn eat(&mut self, text: &str) -> bool {
        let seen = self.sees(text);
        self.at += usize::from(seen);
        seen
    }

    fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    fn expected(&self, what: &str) -> Problem {
        let (found, span) = match self.peek() {
            Token::End => ("the end of the text".to_owned(), self.previous()),
            _ => (format!("`{}`", &self.source.text[self.span().range()]), self.span()),
        };
        Problem::new(ProblemKind::Syntax, &self.source.file, span, format!("expected {what}, found {found}"))
    }

    fn name(&mut self) -> Parsed<Name> {
        let (Token::Word(text), span) = self.ahead(0).clone() else { return Err(self.expected("a name")) };
        self.at += 1;
        Ok(Name { text, span })
    }

    fn deepen(&mut self) -> Parsed<()> {
        self.depth += 1;
        if self.depth <= MAX_DEPTH {
            return Ok(());
        }
        let message = format!("this code nests more than {MAX_DEPTH} levels deep");
        Err(Problem::new(ProblemKind::Limit, &self.source.file, self.span(), message)
            .help("split it into several statements".to_owned()))
    }

    /// Parses one level further down.
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let depth = self.depth;
        let parsed = self.deepen().and_then(|()| parse(self));
        self.depth = depth;
        parsed
    }

    fn separated<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Names resolve by their last part, so packages and imports are read and set aside.
    fn preamble(&mut self) -> Parsed<()> {
        while self.eat("PACKAGE") || self.eat("IMPORT") {
            self.name()?;
            self.eat("*");
            self.expect(";")?;
        }
        Ok(())
    }

    fn bare_algorithm(&mut self) -> Parsed<Routine> {
        let (variables, body) = (self.sections()?, self.statements()?);
        Ok(Routine { name: String::new(), file: self.source.file.clone(), result: None, variables, body })
    }

    fn routine(&mut self, end: &str) -> Parsed<Routine> {
        let name = self.name()?.text;
        let result = if self.eat(":") { Some(self.type_spec()?) } else { None };
        let (variables, body) = (self.sections()?, self.statements()?);
        self.expect(end)?;
        self.eat(";");
        Ok(Routine { name, file: self.source.file.clone(), result, variables, body })
    }

    fn sections(&mut self) -> Parsed<Vec<Declaration>> {
        const SECTIONS: [(&str, Section); 6] = [
            ("VAR_INPUT", Section::Input),
            ("VAR_OUTPUT", Section::Output),
            ("VAR_IN_OUT", Section::InOut),
            ("VAR_TEMP", Section::Local),
            ("VAR_GLOBAL", Section::Local),
            ("VAR", Section::Local),
        ];
        let mut declarations = Vec::new();
        while let Some((_, mut section)) = SECTIONS.into_iter().find(|(keyword, _)| self.eat(keyword)) {
            if self.eat("CONSTANT") && section == Section::Local {
                section = Section::Constant;
            }
            while !self.eat("END_VAR") {
                let names = self.separated(Self::name)?;
                self.expect(":")?;
                let ty = self.type_spec()?;
                let initial = if self.eat(":=") { Some(self.expression()?) } else { None };
                self.expect(";")?;
                let declare = |name| Declaration { section, name, ty: ty.clone(), initial: initial.clone() };
                declarations.extend(names.into_iter().map(declare));
            }
            self.eat(";");
        }
        Ok(declarations)
    }

    fn type_spec(&mut self) -> Parsed<TypeSpec> {
        let span = self.span();
        if self.eat("ARRAY") {
            return self.nested(|parser| {
                parser.expect("[")?;
                let bounds = parser.separated(Self::bounds)?;
                parser.expect("]")?;
                parser.expect("OF")?;
                Ok(TypeSpec::Array(bounds, Box::new(parser.type_spec()?), span))
            });
        }
        let name = self.name()?;
        if !self.eat("[") {
            return Ok(TypeSpec::Named(name, None));
        }
        let capacity = self.expression()?;
        self.expect("]").map(|()| TypeSpec::Named(name, Some(capacity)))
    }

    fn bounds(&mut self) -> Parsed<Option<(Expr, Expr)>> {
        self.deepen()?;
        if self.eat("*") {
            return Ok(None);
        }
        let lower = self.expression()?;
        self.expect("..")?;
        Ok(Some((lower, self.expression()?)))
    }
}
