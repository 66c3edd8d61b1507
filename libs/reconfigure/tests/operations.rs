//! The operations of random migrations, done on a plain model of a network that enforces the rules of Table 3.2.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Action, Connection, Plant};
use waterbear_reconfigure::{Migration, Operation, Phase, Target};
use waterbear_sketch::{migration, seeded, versions};

/// Whether it is the new version's, and its name. One that is kept counts as the old version's.
type Block = (bool, String);
type End = (Block, String);

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    /// With whether it runs.
    blocks: BTreeMap<Block, bool>,
    /// The receivers of each event in their order, and the source of each input.
    lists: BTreeMap<End, Vec<End>>,
}

fn block(migration: &Migration, new: bool, id: BlockId) -> Block {
    let plant = if new { &migration.new } else { &migration.old };
    (new && !migration.difference.is_kept(id), plant.flat().block(id).name.clone())
}

/// The port whose list it is in, and the other.
fn ends(migration: &Migration, new: bool, Connection { from, to }: Connection) -> (End, End) {
    let plant = if new { &migration.new } else { &migration.old };
    let end = |port: Port| (block(migration, new, port.block), plant.flat().port_name(port));
    if to.kind.is_event() { (end(from), end(to)) } else { (end(to), end(from)) }
}

impl Model {
    fn of(migration: &Migration, new: bool, plant: &Plant) -> Model {
        let (flat, mut model) = (plant.flat(), Model::default());
        for id in flat.ids().filter(|id| !flat.block(*id).enclosed) {
            model.blocks.insert(block(migration, new, id), true);
            for (owner, other) in Connection::all_of(flat, id)
                .filter(|connection| !connection.is_inner(flat))
                .map(|connection| ends(migration, new, connection))
            {
                model.lists.entry(owner).or_default().push(other);
            }
        }
        model
    }

    fn perform(&mut self, migration: &Migration, operation: &Operation) {
        let new = matches!(operation.target, Target::NewBlock(_) | Target::NewConnection(_));
        match operation.target {
            Target::OldBlock(id) | Target::NewBlock(id) => {
                let block = block(migration, new, id);
                let (before, after) = match operation.action {
                    Action::Create => (None, Some(false)),
                    Action::Delete => (Some(false), None),
                    Action::Start => (Some(false), Some(true)),
                    Action::Stop => (Some(true), Some(false)),
                    _ => (Some(false), Some(false)),
                };
                assert_eq!(self.blocks.remove(&block), before, "{operation:?}");
                let connected =
                    self.lists.iter().flat_map(|(owner, list)| list.iter().chain([owner])).any(|end| end.0 == block);
                assert!(after.is_some() || !connected, "{operation:?}");
                self.blocks.extend(after.map(|running| (block, running)));
            }
            Target::OldConnection(connection) | Target::NewConnection(connection) => {
                let (owner, other) = ends(migration, new, connection);
                assert_eq!([&owner, &other].map(|end| self.blocks.get(&end.0)), [Some(&false); 2], "{operation:?}");
                let list = self.lists.entry(owner).or_default();
                match operation.action {
                    Action::Create => list.push(other),
                    _ => _ = list.remove(list.iter().position(|end| *end == other).unwrap()),
                }
                assert!(connection.to.kind.is_event() || list.len() <= 1, "an input has one source");
                self.lists.retain(|_, list| !list.is_empty());
            }
            Target::Algorithm(_) => {}
        }
    }
}

#[test]
fn they_lead_to_the_new_network_and_their_rollback_leads_back_from_anywhere() {
    proptest!(seeded(150), |(networks in versions(), forte: bool)| {
        let sketches = networks.each_ref().map(|network| match forte && network.devices().len() == 1 {
            true => network.sketch().replace("E_CYCLE", "E_MERGE").replace("set Clock.DT := T#1ms\n", "") + "\nmanifest\n[device.D0]\nruntime = 'forte'",
            false => network.sketch(),
        });
        let migration = migration([&sketches[0], &sketches[1]], "", "");
        let (operations, start) = (&migration.operations, Model::of(&migration, false, &migration.old));
        prop_assert!(operations.is_sorted_by_key(|operation| operation.phase));
        let mut model = start.clone();
        for (at, operation) in operations.iter().enumerate() {
            prop_assert!(operation.after.iter().all(|first| *first < at));
            model.perform(&migration, operation);
            let stopped = model.blocks.iter().any(|(block, running)| !running && start.blocks.contains_key(block));
            prop_assert!(operation.phase != Phase::Rinit || !stopped, "RINIT disturbs nothing");
            let mut undone = model.clone();
            migration.rollback(at + 1).for_each(|(_, inverse)| undone.perform(&migration, &inverse));
            prop_assert_eq!(&undone, &start);
        }
        prop_assert_eq!(&model, &Model::of(&migration, true, &migration.new));

        // The dependencies are enough: so is the order that takes the last operation which is ready.
        let (mut model, mut done) = (start.clone(), BTreeSet::new());
        let ready = |done: &BTreeSet<usize>, at: &usize| !done.contains(at) && operations[*at].after.iter().all(|first| done.contains(first));
        while let Some(at) = (0..operations.len()).rev().find(|at| ready(&done, at)) {
            model.perform(&migration, &operations[at]);
            done.insert(at);
        }
        prop_assert_eq!(&model, &Model::of(&migration, true, &migration.new));
    });
}

#[test]
fn a_version_that_only_moves_lines_or_reorders_blocks_has_no_operations() {
    let ty = "type T\nin REQ\nout CNF(N); N: INT\non REQ => CNF | N := N + 1;\n\n";
    let old = format!("{ty}system\nuse A: T, B: E_TON\nwire A.CNF > B.REQ");
    let new =
        format!("{}system\nuse B: E_TON, A: T\nwire A.CNF > B.REQ", ty.replace("N := N + 1;", "(* count *) N:=N+1;"));
    assert_eq!(migration([&old, &new], "", "").operations, []);
    assert_ne!(migration([&old, &new.replace("N+1", "N+2")], "", "").operations, []);
}
