//! Models in the formats of other tools.

mod process;
mod promela;
mod statements;
