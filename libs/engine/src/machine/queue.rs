//! The event queue: a ring that native code can fill by itself.

/// The most events that may wait.
pub(crate) const CAPACITY: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Queue {
    /// Its length is a power of two.
    pub(crate) slots: Vec<u32>,
    /// Both count on for ever, and wrap.
    pub(crate) head: u32,
    pub(crate) tail: u32,
}

impl Default for Queue {
    fn default() -> Self {
        Queue { slots: vec![0; 64], head: 0, tail: 0 }
    }
}

impl Queue {
    pub(crate) fn len(&self) -> usize {
        self.tail.wrapping_sub(self.head) as usize
    }

    fn slot(&self, position: u32) -> usize {
        position as usize & (self.slots.len() - 1)
    }

    pub(crate) fn front(&self) -> Option<u32> {
        (self.head != self.tail).then(|| self.slots[self.slot(self.head)])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.len() as u32).map(|at| self.slots[self.slot(self.head.wrapping_add(at))])
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<u32> {
        self.front().inspect(|_| self.head = self.head.wrapping_add(1))
    }

    /// Returns whether there was room.
    #[inline]
    pub(crate) fn push(&mut self, entry: u32) -> bool {
        let fits = self.make_room(1).is_some();
        if fits {
            let slot = self.slot(self.tail);
            (self.slots[slot], self.tail) = (entry, self.tail.wrapping_add(1));
        }
        fits
    }

    /// Makes sure that `room` more events fit, and gives the greatest length at which they still would.
    #[inline]
    pub(crate) fn make_room(&mut self, room: usize) -> Option<usize> {
        let needed = self.len() + room;
        if needed > self.slots.len() {
            let size = (needed <= CAPACITY).then(|| (2 * needed).next_power_of_two().min(CAPACITY))?;
            let mut slots: Vec<u32> = std::iter::from_fn(|| self.pop()).collect();
            (self.head, self.tail) = (0, slots.len() as u32);
            slots.resize(size, 0);
            self.slots = slots;
        }
        Some(self.slots.len() - room)
    }
}
