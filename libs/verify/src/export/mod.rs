//! Models in the formats of other tools.

mod automata;
mod process;
mod promela;
mod statements;
