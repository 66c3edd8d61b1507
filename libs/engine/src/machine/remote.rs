//! Events between machines that each run one device's share of a system.

use waterbear_model::Port;

use super::Machine;
use super::activation::Activation;
use crate::program::{Program, span};

impl Program {
    /// Delivers no event to another device's block. The observer is given each of the `exported` output events instead.
    pub fn localise(&mut self, device: &str, exported: impl Iterator<Item = Port>) {
        let here: Vec<bool> = self.flat().ids().map(|id| self.flat().device_of(id) == device).collect();
        self.restrict(&here);
        for event in exported {
            let index = self.event_index(event);
            self.outputs[index as usize].exported = true;
        }
    }
}

impl Machine {
    /// Takes an output event of another device's block, with the words that [`crate::Sent::words`] gave there. Each
    /// receiver here starts a chain of its own. Returns whether the words fit the event.
    #[must_use]
    pub fn import(&mut self, event: Port, words: &[u64], observer: &mut impl crate::Observer) -> bool {
        let (program, index) = (self.program.clone(), self.program.event_index(event));
        let output = &program.outputs[index as usize];
        let addresses = || Activation::<()>::sent_words(&program, output);
        let fits = addresses().count() == words.len();
        if fits {
            addresses().zip(words).for_each(|(at, word)| self.state.memory[at] = *word);
            observer.imported(&crate::Sent::new(&self.state, &program, event));
            let mut activation = self.activation(observer);
            span(&program.targets, &output.targets)
                .iter()
                .for_each(|target| activation.enqueue_with_data(*target, index));
        }
        fits
    }
}
