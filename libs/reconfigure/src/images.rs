//! Copies of blocks' words, apart from any machine.

use std::ops::{Index, IndexMut};

use waterbear_model::BlockId;

/// All in one allocation.
#[derive(Clone, Default)]
pub(crate) struct Images {
    /// In ascending order, each with the end of its words and whether they are final.
    blocks: Vec<(BlockId, usize, bool)>,
    words: Vec<u64>,
}

impl Images {
    pub(crate) fn push(&mut self, block: BlockId, image: &[u64]) {
        self.words.extend(image);
        self.blocks.push((block, self.words.len(), false));
    }

    pub(crate) fn block(&self, position: usize) -> Option<BlockId> {
        self.blocks.get(position).map(|entry| entry.0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (BlockId, &[u64])> {
        let starts = [0].into_iter().chain(self.blocks.iter().map(|entry| entry.1));
        self.blocks.iter().zip(starts).map(|((block, end, _), start)| (*block, &self.words[start..*end]))
    }

    pub(crate) fn has(&self, block: BlockId) -> bool {
        self.blocks.binary_search_by_key(&block, |entry| entry.0).is_ok()
    }

    fn range(&self, block: BlockId) -> std::ops::Range<usize> {
        let at = self.blocks.partition_point(|entry| entry.0 < block);
        at.checked_sub(1).map_or(0, |before| self.blocks[before].1)..self.blocks[at].1
    }

    /// Whether the block has an image that was not final until now.
    pub(crate) fn claim(&mut self, block: BlockId) -> bool {
        let at = self.blocks.binary_search_by_key(&block, |entry| entry.0);
        at.is_ok_and(|at| !std::mem::replace(&mut self.blocks[at].2, true))
    }
}

impl Index<&BlockId> for Images {
    type Output = [u64];

    fn index(&self, block: &BlockId) -> &[u64] {
        &self.words[self.range(*block)]
    }
}

impl IndexMut<&BlockId> for Images {
    fn index_mut(&mut self, block: &BlockId) -> &mut [u64] {
        let range = self.range(*block);
        &mut self.words[range]
    }
}
