//! Models in the formats of other tools.

mod automata;
mod promela;
mod statements;
