//! A migration on FORTE: its operations one by one, and their rollback.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use waterbear_controller::Version;
use waterbear_engine::{Machine, STATE_VARIABLE};
use waterbear_model::{BlockId, type_element};
use waterbear_plant::Action;
use waterbear_reconfigure::{Migration, Operation, Phase, Stage, Target};
use waterbear_st::{Elementary, Value};

use crate::client::{Answer, Client, Failure, unless_refused};
use crate::deployment::Deployment;
use crate::standard;

pub(crate) struct Sequence {
    pub(crate) migration: Arc<Migration>,
    old: Deployment,
    pub(crate) new: Deployment,
    /// Holds what has been read from the device.
    shadow: Machine,
    read: HashSet<BlockId>,
    stage: Stage,
    steps: usize,
    /// The operations that have been done, or that may have been.
    done: usize,
}

impl Sequence {
    pub(crate) fn new(migration: Arc<Migration>, old: &Deployment, next: Arc<Version>) -> Sequence {
        let (difference, flat) = (&migration.difference, next.plant.flat());
        let taken: HashSet<String> = old.blocks().map(|block| old.flat().block(block).name.to_uppercase()).collect();
        let generation = |id: BlockId| match difference.origins[id.index()].filter(|_| difference.is_kept(id)) {
            Some(origin) => old.generations.get(&origin).copied(),
            None => taken.contains(&flat.block(id).name.to_uppercase()).then_some(next.record.generation),
        };
        let generations: HashMap<BlockId, u64> = flat.ids().filter_map(|id| Some((id, generation(id)?))).collect();
        Sequence {
            stage: Stage::new(migration.clone(), Some(&next.device), [&old.version.local, &next.local]),
            shadow: Machine::new(old.version.local.program.clone()),
            new: Deployment { version: next, generations },
            old: old.clone(),
            migration,
            read: HashSet::new(),
            steps: 0,
            done: 0,
        }
    }

    /// Whether this device is the one that has operations to do.
    pub(crate) fn is_active(&self) -> bool {
        self.migration.active.contains(&self.new.version.device)
    }

    /// FORTE's types are compiled in, so one that has been edited is not what the device would run.
    pub(crate) fn edited_type(&self) -> Option<&str> {
        let text =
            |deployment: &Deployment, block| type_element(&deployment.flat().block(block).ty.definition, "").document();
        let mut types: HashMap<&str, BlockId> =
            self.old.blocks().map(|id| (&*self.old.flat().block(id).ty.definition.name, id)).collect();
        self.new.blocks().find_map(|block| {
            let ty = &self.new.flat().block(block).ty;
            let earlier = types.remove(&*ty.definition.name).filter(|_| !ty.built_in)?;
            (text(&self.old, earlier) != text(&self.new, block)).then_some(&*ty.definition.name)
        })
    }

    /// Starts the resources that the new version adds. They stay after a rollback, empty.
    pub(crate) fn add_resources(&self, client: &mut Client) -> Answer {
        let present = client.list("")?;
        let mut missing =
            self.new.resources().into_iter().filter(|name| !present.iter().any(|resource| resource == name));
        missing.try_for_each(|name| self.new.create_resource(client, name).and_then(|()| client.start_resource(name)))
    }

    /// Does the operations up to the end of a phase. After an error, [`Self::roll_back`] is due.
    pub(crate) fn run(&mut self, client: &mut Client, last: Phase) -> Answer {
        let migration = self.migration.clone();
        for operation in migration.operations[self.done..].iter().take_while(|operation| operation.phase <= last) {
            let result = self.perform(client, operation);
            self.done += usize::from(matches!(result, Ok(()) | Err(Failure::Silent(_))));
            result.map_err(|failure| match (failure, operation.action) {
                (failure @ Failure::Other(_), Action::Create) => failure,
                (failure, action) => {
                    Failure::Other(format!("{action} {} failed: {failure}", migration.name(operation.target)))
                }
            })?;
        }
        Ok(())
    }

    fn perform(&mut self, client: &mut Client, operation: &Operation) -> Answer {
        let staged = self.stage.step(self.steps) == Some(operation);
        if let (Action::Read, Target::OldBlock(block)) = (operation.action, operation.target) {
            self.read(client, block)?;
        }
        if staged {
            self.stage.perform(self.steps, &self.shadow).map_err(Failure::Other)?;
            self.steps += 1;
        }
        self.request(client, operation)
    }

    fn read(&mut self, client: &mut Client, block: BlockId) -> Answer {
        let (block_type, difference) = (&self.old.flat().block(block).ty, &self.migration.difference);
        let handed_on = difference.successors[block.index()].is_some() && difference.stays_as(block).is_none();
        for slot in self.old.slots(block) {
            let (name, ty) = (&slot.variable.name, &slot.variable.ty);
            match self.old.read(client, block, name, ty) {
                Ok(value) => _ = self.shadow.set_named(block, name, &value),
                // FORTE's own version of a standard block may get by without a variable that Waterbear's has.
                Err(Failure::Refused(reason))
                    if reason == "NO_SUCH_OBJECT" && slot.kind.is_none() && block_type.built_in =>
                {
                    if let Some((_, state)) = standard::states(block_type).iter().find(|state| state.0 == name) {
                        let holds = self.old.read_state(client, block)?.words == [*state];
                        self.shadow.set_named(block, name, &Value::scalar(Elementary::Bool, holds.into()));
                    } else if handed_on {
                        return Err(Failure::Other(format!(
                            "FORTE does not give its {name}, so its state cannot be carried over"
                        )));
                    }
                }
                Err(failure) => return Err(failure),
            }
        }
        if self.old.version.plant.program.resting_states(block).len() > 1 {
            let state = self.old.read_state(client, block)?;
            if !self.shadow.set_named(block, STATE_VARIABLE, &state) {
                return Err(Failure::Other(format!(
                    "its ECC is in state {state}, in which its type's file does not rest"
                )));
            }
        }
        self.read.insert(block);
        Ok(())
    }

    fn request(&self, client: &mut Client, operation: &Operation) -> Answer {
        let (action, difference) = (operation.action.to_string(), &self.migration.difference);
        match (operation.action, operation.target) {
            (Action::Read | Action::Transform, _) | (_, Target::Algorithm(_)) => Ok(()),
            (Action::Create, Target::OldBlock(block)) => self.old.create(client, block),
            (Action::Create, Target::NewBlock(block)) => self.new.create(client, block),
            (Action::Write, Target::OldBlock(block)) if self.read.contains(&block) => {
                self.old.write_image(client, block, None, self.shadow.image(block))
            }
            (Action::Write, Target::OldBlock(_)) => Ok(()),
            (Action::Write, Target::NewBlock(block)) => {
                let kept = difference.origins[block.index()].filter(|_| difference.is_kept(block));
                let present = kept
                    .map_or(self.new.version.plant.program.initial_image(block), |origin| self.shadow.image(origin));
                self.stage
                    .image(block)
                    .map_or(Ok(()), |image| self.new.write_image(client, block, Some(present), image))
            }
            (_, Target::OldBlock(block)) => self.old.command(client, &action, block),
            (_, Target::NewBlock(block)) => self.new.command(client, &action, block),
            (_, Target::OldConnection(connection)) => self.old.connection(client, &action, connection),
            (_, Target::NewConnection(connection)) => self.new.connection(client, &action, connection),
        }
    }

    /// Sends the new blocks their cold start, except from an E_RESTART that has just sent it by being started.
    pub(crate) fn start_cold(&self, client: &mut Client) -> Answer {
        let connections = self.migration.cold_starts(Some(&self.new.version.device));
        let mut due = connections.filter(|connection| {
            self.migration.difference.is_kept(connection.from.block) || self.new.is_built_in(connection.from.block)
        });
        due.try_for_each(|connection| {
            client.trigger(self.new.resource(connection.to.block), &self.new.port(connection.to))
        })
    }

    /// For an agent that has restarted, and does not know how far it had got.
    pub(crate) fn assume_done(&mut self) {
        self.done = self.migration.operations.len();
    }

    /// Does what is left of RDINIT, where it is known that all before that was done.
    pub(crate) fn tidy(&self, client: &mut Client) -> Answer {
        let mut left = self.migration.operations.iter().filter(|operation| operation.phase == Phase::Rdinit);
        left.try_for_each(|operation| unless_refused(self.request(client, operation)))
    }

    /// It can be called again after the device has failed to answer.
    pub(crate) fn roll_back(&mut self, client: &mut Client) -> Answer {
        for (position, inverse) in self.migration.clone().rollback(self.done) {
            unless_refused(self.request(client, &inverse))?;
            self.done = position;
        }
        Ok(())
    }
}
