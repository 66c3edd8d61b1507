//! What differs between two versions of a plant. Blocks are matched by their full names.
//!
//! A composite and all that is inside it form one unit, which is kept or replaced as a whole.

use std::collections::{BTreeMap, HashMap};

use waterbear_engine::{Carry, Program};
use waterbear_model::{BlockId, FlatSystem, Port};
use waterbear_plant::Connection;

/// What differs between two versions of a plant. Blocks are matched by their full names, after any renames.
pub struct Difference {
    /// For each new block, the old one that it continues.
    pub origins: Vec<Option<BlockId>>,
    /// For each old block, the new one that continues it.
    pub successors: Vec<Option<BlockId>>,
    /// For each new block, whether its origin stays as it is, apart from connections and parameters.
    pub(crate) kept: Vec<bool>,
    /// For each old block and each new one, the first block of its unit.
    units: [Vec<BlockId>; 2],
    /// What each new block gets from its origin, unless it is kept with the same parameters.
    pub carries: BTreeMap<BlockId, Carry>,
    /// The connections between units that are deleted. One that changes its place in the order of a fan-out is also in
    /// `added`.
    pub removed: Vec<Connection>,
    /// The connections between units that are created, in terms of the new version's ports.
    pub added: Vec<Connection>,
}

/// A block that is not enclosed, and those inside it.
pub(crate) fn members(flat: &FlatSystem, unit: BlockId) -> impl Iterator<Item = BlockId> {
    let inside = (unit.0 + 1..flat.blocks.len() as u32).map(BlockId).take_while(|id| flat.block(*id).enclosed);
    [unit].into_iter().chain(inside)
}

fn units(flat: &FlatSystem) -> Vec<BlockId> {
    let mut unit = BlockId(0);
    let next = |id| {
        unit = if flat.block(id).enclosed { unit } else { id };
        unit
    };
    flat.ids().map(next).collect()
}

/// `renames` maps the start of an old name to that of a new one, both in upper case. A renamed block comes first.
fn origins(old: &FlatSystem, new: &FlatSystem, renames: &HashMap<String, String>) -> Vec<Option<BlockId>> {
    let (mut by_name, mut renamed) = (HashMap::with_capacity(old.blocks.len()), Vec::new());
    for (id, name) in old.ids().map(|id| (id, old.block(id).name.to_uppercase())) {
        let mut ends = [name.len()].into_iter().chain(name.rmatch_indices('.').map(|(at, _)| at));
        match ends.find_map(|end| Some(format!("{}{}", renames.get(&name[..end])?, &name[end..]))) {
            Some(name) => renamed.push((name, id)),
            None => _ = by_name.insert(name, id),
        }
    }
    by_name.extend(renamed);
    new.blocks.iter().map(|block| by_name.remove(&block.name.to_uppercase())).collect()
}

impl Difference {
    pub(crate) fn new(old: &Program, new: &Program, renames: &HashMap<String, String>) -> Difference {
        let (before, after) = (old.flat(), new.flat());
        let (origins, mut successors) = (origins(before, after, renames), vec![None; before.blocks.len()]);
        for (id, origin) in after.ids().zip(&origins).filter_map(|(id, origin)| Some((id, (*origin)?))) {
            successors[origin.index()] = Some(id);
        }
        let (kept, units) = (vec![false; after.blocks.len()], [units(before), units(after)]);
        let (carries, removed, added) = Default::default();
        let mut difference = Difference { origins, successors, kept, units, carries, removed, added };
        for unit in after.ids().filter(|id| !after.block(*id).enclosed) {
            let kept = difference.is_alike(old, new, unit);
            for id in members(after, unit) {
                difference.kept[id.index()] = kept;
                let Some(origin) = difference.origins[id.index()] else { continue };
                let inputs = before.block(origin).inputs.iter().zip(&after.block(id).inputs);
                let loosened = inputs.into_iter().any(|(then, now)| then.source.is_some() && now.source.is_none());
                if !kept || loosened || old.initial_image(origin) != new.initial_image(id) {
                    let carry = Carry::between((old, origin), (new, id));
                    difference.carries.extend((!kept || !carry.rewritten.is_empty()).then_some((id, carry)));
                }
            }
        }
        difference.compare_connections(before, after);
        difference
    }

    /// Whether a block of the new version is an old one that stays as it is, apart from connections and parameters.
    pub fn is_kept(&self, new: BlockId) -> bool {
        self.kept[new.index()]
    }

    /// The new block that an old one stays as, unless it is deleted or replaced.
    pub fn stays_as(&self, old: BlockId) -> Option<BlockId> {
        self.successors[old.index()].filter(|new| self.is_kept(*new))
    }

    pub(crate) fn old_unit(&self, block: BlockId) -> BlockId {
        self.units[0][block.index()]
    }

    pub(crate) fn new_unit(&self, block: BlockId) -> BlockId {
        self.units[1][block.index()]
    }

    /// Whether a new unit has its origin's name, place, code and inner network.
    fn is_alike(&self, old: &Program, new: &Program, unit: BlockId) -> bool {
        let (before, after) = (old.flat(), new.flat());
        let Some(origin) = self.origins[unit.index()].filter(|origin| !before.block(*origin).enclosed) else {
            return false;
        };
        let (then, now) = (before.block(origin), after.block(unit));
        let alike = |(from, to): (BlockId, BlockId)| {
            let earlier = Connection::all_of(before, from).filter(|connection| connection.is_inner(before));
            let mut later = Connection::all_of(after, to).filter(|connection| connection.is_inner(after));
            self.origins[to.index()] == Some(from)
                && old.fingerprint(from) == new.fingerprint(to)
                && (to == unit || old.initial_image(from) == new.initial_image(to))
                && { earlier }
                    .all(|connection| later.next().is_some_and(|other| self.is_same(before, connection, after, other)))
                && later.next().is_none()
        };
        then.name.eq_ignore_ascii_case(&now.name)
            && before.resources[then.resource] == after.resources[now.resource]
            && members(before, origin).count() == members(after, unit).count()
            && members(before, origin).zip(members(after, unit)).all(alike)
    }

    /// For connections between blocks whose ports have not changed.
    fn is_same(&self, before: &FlatSystem, old: Connection, after: &FlatSystem, new: Connection) -> bool {
        let continues =
            |old: Port, new: Port| self.successors[old.block.index()].map(|block| Port { block, ..old }) == Some(new);
        fn detail(flat: &FlatSystem, to: Port) -> Option<(&[String], bool)> {
            let input = (!to.kind.is_event()).then(|| &flat.block(to.block).inputs[to.index])?;
            input.source.as_ref().map(|source| (&source.fields[..], source.negated))
        }
        continues(old.from, new.from) && continues(old.to, new.to) && detail(before, old.to) == detail(after, new.to)
    }

    fn compare_connections(&mut self, before: &FlatSystem, after: &FlatSystem) {
        /// The port whose list of connections it is in.
        fn owner(connection: &Connection) -> (bool, usize) {
            if connection.to.kind.is_event() { (false, connection.from.index) } else { (true, connection.to.index) }
        }
        let outer =
            |flat, id| Connection::all_of(flat, id).filter(|connection| !connection.is_inner(flat)).collect::<Vec<_>>();
        for id in before.ids().filter(|id| !before.block(*id).enclosed) {
            if self.stays_as(id).is_none() {
                self.removed.extend(outer(before, id));
            }
        }
        for id in after.ids().filter(|id| !after.block(*id).enclosed) {
            let earlier = self.origins[id.index()].filter(|_| self.is_kept(id)).map(|origin| outer(before, origin));
            let (earlier, later) = (earlier.unwrap_or_default(), outer(after, id));
            let (mut earlier, mut later) = (earlier.iter().peekable(), later.iter().peekable());
            // A connection can be made only at the end of a fan-out, so all from the first difference on are made anew.
            while let Some(port) =
                earlier.peek().into_iter().chain(later.peek()).map(|connection| owner(connection)).min()
            {
                while let (Some(old), Some(new)) = (earlier.peek(), later.peek())
                    && owner(new) == port
                    && self.is_kept(new.from.block)
                    && self.is_kept(new.to.block)
                    && self.is_same(before, **old, after, **new)
                {
                    (_, _) = (earlier.next(), later.next());
                }
                self.removed.extend(std::iter::from_fn(|| earlier.next_if(|connection| owner(connection) == port)));
                self.added.extend(std::iter::from_fn(|| later.next_if(|connection| owner(connection) == port)));
            }
        }
    }
}
