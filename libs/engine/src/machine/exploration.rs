//! For a model checker, which sets a machine's state itself and fires timers with [`Machine::expire`].

use waterbear_model::{BlockId, Port, PortKind};

use super::Machine;
use crate::observer::Time;
use crate::program::{ANSWER, CARRIED};

impl Machine {
    /// Forgets the queue and the order of the timers, and gives the memory to be set.
    pub fn rewind(&mut self, now: Time) -> &mut [u64] {
        let state = &mut self.state;
        if !state.timers.is_empty() {
            state.timers.clear();
        }
        state.drop_chain();
        (state.now, state.overflowing) = (now, false);
        &mut state.memory
    }

    /// The events that wait in the middle of a chain, with the data that they carry.
    pub fn backlog(&self) -> Vec<u64> {
        let state = &self.state;
        let mut words = vec![state.queue.len() as u64];
        words.extend(state.queue.iter().map(u64::from));
        words.push(state.carried.len() as u64);
        words.extend(&state.carried);
        for (input, data) in &state.inbox {
            words.extend([u64::from(*input), data.len() as u64].iter().chain(data));
        }
        words
    }

    /// The number of events that wait to be delivered.
    pub fn backlog_length(&self) -> usize {
        self.state.queue.len() + self.state.inbox.len()
    }

    /// The input event that is delivered next.
    pub fn next_arrival(&self) -> Option<Port> {
        let entry = self.state.queue.front().or(self.state.inbox.front().map(|(input, _)| *input))?;
        let input = (entry & ANSWER == 0).then(|| &self.program.inputs[(entry & !CARRIED) as usize])?;
        Some(Port { block: BlockId(input.block), kind: PortKind::EventInput, index: input.event as usize })
    }

    /// Sets the word that holds a timer's deadline, and leaves the rest of the machine as it is.
    pub fn set_timer_word(&mut self, timer: BlockId, word: u64) {
        self.state.memory[self.program.base(timer) as usize] = word;
    }

    /// Queues what [`Self::backlog`] gave.
    pub fn take_up(&mut self, backlog: &[u64]) {
        fn counted<'a>(words: &mut &'a [u64]) -> &'a [u64] {
            let (section, rest) = words[1..].split_at(words[0] as usize);
            *words = rest;
            section
        }
        let (state, mut words) = (&mut self.state, backlog);
        counted(&mut words).iter().for_each(|entry| _ = state.queue.push(*entry as u32));
        state.carried.extend(counted(&mut words));
        while let Some(input) = words.split_off_first() {
            state.inbox.push_back((*input as u32, counted(&mut words).to_vec()));
        }
    }

    /// Sets the answers that an abstracted program's oracle gives from now on, the first in the lowest bit.
    pub fn foretell(&mut self, answers: u64) {
        if let Some(oracle) = self.program.oracle {
            (self.state.temporary[oracle.bits as usize], self.state.temporary[oracle.asked as usize]) = (answers, 0);
        }
    }

    /// How many of the answers that [`Self::foretell`] set have been used.
    pub fn choices(&self) -> u64 {
        self.program.oracle.map_or(0, |oracle| self.state.temporary[oracle.asked as usize])
    }
}
