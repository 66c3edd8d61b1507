//! The execution times that a manifest declares.

use std::collections::{BTreeMap, HashMap};

use waterbear_engine::Time;
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, FlatSystem, Manifest, PortKind, Setting};

use crate::action::Action;

/// The execution times under `[timing]` and `[[task]]` in a manifest. What it does not declare is missing here.
#[derive(Default)]
pub struct Times {
    /// The time of each task, by the task's timer.
    pub tasks: HashMap<BlockId, Time>,
    /// The time of one activation of each block.
    pub blocks: HashMap<BlockId, Time>,
    /// The time of one activation of any other block.
    pub activation: Option<Time>,
    /// The time of each kind of operation in a migration.
    pub operations: BTreeMap<Action, Time>,
    /// The time that it takes to hand a block over to another device.
    pub handover: Option<Time>,
}

impl Times {
    pub(crate) fn bind(manifest: &Manifest, flat: &FlatSystem, diagnostics: &mut Diagnostics) -> Times {
        let problem = |setting: &Setting, message| Diagnostic::new(Code::Manifest, &manifest.locate(setting), message);
        let time = |setting: &Setting| {
            let text = setting.get_ref();
            Time::parse(text).ok_or_else(|| problem(setting, format!("expected a time such as 50us, found `{text}`")))
        };
        let (timing, mut times) = (&manifest.timing, Times::default());
        times.activation = timing.activation.as_ref().and_then(|setting| diagnostics.take(time(setting)));
        times.handover = timing.handover.as_ref().and_then(|setting| diagnostics.take(time(setting)));
        for task in &manifest.tasks {
            let timer = flat.port(task.source.get_ref(), &[PortKind::EventOutput]).ok().map(|event| event.block);
            times.tasks.extend(timer.zip(task.execution.as_ref().and_then(|setting| diagnostics.take(time(setting)))));
        }
        let mut named = Vec::new();
        for (name, setting) in &timing.blocks {
            let (text, duration) = (name.get_ref().trim(), diagnostics.take(time(setting)).unwrap_or_default());
            let blocks: Vec<BlockId> = flat.blocks_named(text).collect();
            let typed =
                |id: &BlockId| blocks.is_empty() && flat.block(*id).ty.definition.name.eq_ignore_ascii_case(text);
            let instances: Vec<BlockId> = flat.ids().filter(typed).collect();
            if blocks.is_empty() && instances.is_empty() {
                diagnostics.push(problem(name, format!("no block is named {text} or is of that type")));
            }
            times.blocks.extend(instances.into_iter().map(|block| (block, duration)));
            named.extend(blocks.into_iter().map(|block| (block, duration)));
        }
        times.blocks.extend(named);
        let actions = Action::ALL.map(|action| action.to_string());
        for (name, setting) in &timing.operations {
            let position = actions.iter().position(|action| action.eq_ignore_ascii_case(name.get_ref().trim()));
            let unknown = || {
                problem(name, format!("there is no action named {}", name.get_ref())).suggest(
                    name.get_ref(),
                    "the actions are",
                    actions.iter().map(String::as_str),
                )
            };
            let action = diagnostics.take(position.ok_or_else(unknown)).map(|at| Action::ALL[at]);
            times.operations.extend(action.zip(diagnostics.take(time(setting))));
        }
        times
    }
}
