//! A language for CADP, for Graphviz, and for PRISM and Storm.

use std::io::{Result, Write};

use waterbear_enforce::Namer;
use waterbear_model::FlatSystem;

use crate::Learner;

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace(['"', '\\'], "_"))
}

impl Learner {
    /// Writes the automaton in Aldebaran's format, which has no probabilities.
    pub fn write_aut(&self, flat: &FlatSystem, out: &mut impl Write) -> Result<()> {
        let language = &self.language;
        writeln!(out, "des (0, {}, {})", language.transitions(), language.states())?;
        let mut edges = language.automaton.graph.all_edges();
        edges.try_for_each(|(from, edge, to)| {
            writeln!(out, "({from}, {}, {to})", quoted(&flat.port_name(language.event(edge))))
        })
    }

    /// Writes the automaton for Graphviz. Once the learner has samples, each transition shows its own, and is dotted if
    /// it has none.
    pub fn write_dot(&self, flat: &FlatSystem, out: &mut impl Write) -> Result<()> {
        let learnt = self.samples() > 0;
        writeln!(out, "digraph model {{\n  node [shape=circle];\n  0 [style=bold];")?;
        for (from, edge, to) in self.language.automaton.graph.all_edges() {
            let (name, count) = (flat.short_name(self.language.event(edge)), self.counts[edge]);
            let label = if count > 0 { format!("{name} {count}/{}", self.departures(from)) } else { name };
            writeln!(
                out,
                "  {from} -> {to} [label={}{}];",
                quoted(&label),
                if learnt && count == 0 { ", style=dotted" } else { "" }
            )?;
        }
        writeln!(out, "}}")
    }

    /// Writes for PRISM the learnt Markov chain, or without samples a decision process. A label is true just after its
    /// event, and a run stays with no event in a state that has no way on.
    pub fn write_prism(&self, flat: &FlatSystem, out: &mut impl Write) -> Result<()> {
        let (language, learnt, graph) = (&self.language, self.samples() > 0, &self.language.automaton.graph);
        writeln!(out, "{}\n\nmodule plant", if learnt { "dtmc" } else { "mdp" })?;
        writeln!(out, "  s : [0..{}] init 0;\n  e : [0..{}] init 0;", language.states(), language.events.len().max(1))?;
        for state in graph.nodes() {
            let update =
                |edge: usize| format!("(s'={}) & (e'={})", graph.targets[edge], language.automaton.letters[edge] + 1);
            let weighted = |edge: usize| format!("{}/{} : {}", self.counts[edge], self.departures(state), update(edge));
            let mut commands: Vec<String> = match learnt {
                true => vec![
                    graph
                        .edges(state)
                        .filter(|edge| self.counts[*edge] > 0)
                        .map(weighted)
                        .collect::<Vec<_>>()
                        .join(" + "),
                ],
                false => graph.edges(state).map(update).collect(),
            };
            if commands.iter().all(String::is_empty) {
                commands = vec!["(e'=0)".to_owned()];
            }
            commands.iter().try_for_each(|command| writeln!(out, "  [step] s={state} -> {command};"))?;
        }
        writeln!(out, "endmodule\n")?;
        let mut namer = Namer::default();
        let mut labels = (1..).zip(&language.events);
        labels.try_for_each(|(number, event)| {
            writeln!(out, "label \"{}\" = e={number};", namer.name(&flat.port_name(*event)))
        })
    }
}
