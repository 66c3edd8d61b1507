//! Structured Text in which the ports are still to be named.

use waterbear_model::Port;

use crate::formula::Formula;

/// Which of a port's two values an expression reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// What the receivers have.
    Present,
    /// What an event that is being decided on would give them.
    Offered,
}

/// Gives the Structured Text for a value of a port.
pub(crate) type Reading<'a> = &'a dyn Fn(Source, Port) -> String;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Port(Source, Port),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Expression(Vec<Piece>);

impl PartialEq for Expression {
    fn eq(&self, other: &Expression) -> bool {
        let name = |port: Port| format!("{}.{:?}.{}", port.block.0, port.kind, port.index);
        self.ports().eq(other.ports()) && self.key(&name) == other.key(&name)
    }
}

impl Eq for Expression {}

impl Expression {
    pub(crate) fn text(text: impl Into<String>) -> Expression {
        Expression(vec![Piece::Text(text.into())])
    }

    pub(crate) fn port(value: Source, port: Port) -> Expression {
        Expression(vec![Piece::Port(value, port)])
    }

    /// A formula on the present values.
    pub(crate) fn of(formula: &Formula) -> Expression {
        let piece = |(text, port): (&str, Option<Port>)| {
            [Piece::Text(text.to_owned())].into_iter().chain(port.map(|port| Piece::Port(Source::Present, port)))
        };
        Expression(formula.segments().flat_map(piece).collect())
    }

    pub(crate) fn push(&mut self, other: Expression) {
        self.0.extend(other.0);
    }

    /// This expression between two texts.
    pub(crate) fn within(&self, before: &str, after: &str) -> Expression {
        Expression([&Expression::text(before).0[..], &self.0, &Expression::text(after).0].concat())
    }

    /// Some expressions with a text between each two. `None` if there are none.
    pub(crate) fn joined(parts: impl IntoIterator<Item = Expression>, separator: &str) -> Option<Expression> {
        parts.into_iter().reduce(|mut all, next| {
            all.push(next.within(separator, ""));
            all
        })
    }

    /// The same of the values that the receivers have.
    pub(crate) fn as_present(&self) -> Expression {
        let present = |piece: &Piece| match piece {
            Piece::Port(_, port) => Piece::Port(Source::Present, *port),
            text => text.clone(),
        };
        Expression(self.0.iter().map(present).collect())
    }

    pub(crate) fn negated(&self) -> Expression {
        self.within("NOT (", ")")
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = (Source, Port)> {
        self.0
            .iter()
            .filter_map(|piece| if let Piece::Port(value, port) = piece { Some((*value, *port)) } else { None })
    }

    pub(crate) fn reads(&self, ports: &[Port]) -> bool {
        self.ports().any(|(_, port)| ports.contains(&port))
    }

    /// The expression in parentheses. One that ends with a comment gets a new line first.
    pub(crate) fn render(&self, reading: Reading) -> String {
        let render = |piece: &Piece| match piece {
            Piece::Text(text) if text.contains("//") => format!("{text}\n"),
            Piece::Text(text) => text.clone(),
            Piece::Port(value, port) => reading(*value, *port),
        };
        format!("({})", self.0.iter().map(render).collect::<String>())
    }

    /// A text that does not depend on spaces, letter case, or parentheses round a name.
    pub(crate) fn key(&self, name: &dyn Fn(Port) -> String) -> String {
        let mut key: String = self.render(&|_, port| format!("<{}>", name(port))).split_whitespace().collect();
        for name in self.ports().map(|(_, port)| format!("<{}>", name(port))) {
            while key.contains(&format!("({name})")) {
                key = key.replace(&format!("({name})"), &name);
            }
        }
        if key.contains(['\'', '"']) { key } else { key.to_uppercase() }
    }
}
