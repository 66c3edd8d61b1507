//! The execution times that a manifest declares, and the defaults for those that it does not.

use std::collections::{BTreeMap, HashMap};

use waterbear_engine::Time;
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, FlatSystem, Manifest, PortKind, Setting};

use crate::operation::{Action, Operation, Target};

pub(super) const ACTIVATION: Time = Time(1_000);
/// An agent's work on one block, on one algorithm, and on taking up the new program.
const BLOCK_OPERATION: Time = Time(500);
const TRANSFORMATION: Time = Time(20_000);
pub(super) const ADOPTION: Time = Time(50_000);
/// One request to FORTE and its reply.
const REQUEST: Time = Time(300_000);
const HANDOVER: Time = Time(2_000_000);

#[derive(Default)]
pub(crate) struct Times {
    /// By each task's timer.
    pub(super) tasks: HashMap<BlockId, Time>,
    pub(super) blocks: HashMap<BlockId, Time>,
    pub(super) activation: Option<Time>,
    pub(super) operations: BTreeMap<Action, Time>,
    handover: Option<Time>,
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

    pub(super) fn handover(&self) -> Time {
        self.handover.unwrap_or(HANDOVER)
    }

    /// `requests` is how many it takes on FORTE, and `None` on an agent, whose connections are ready beforehand.
    pub(super) fn operation(&self, operation: &Operation, requests: Option<u64>) -> Time {
        self.operations.get(&operation.action).copied().unwrap_or(match (operation.target, requests) {
            (Target::Algorithm(_), _) => TRANSFORMATION,
            (_, Some(requests)) => Time(requests * REQUEST.0),
            (Target::OldBlock(_) | Target::NewBlock(_), None) => BLOCK_OPERATION,
            (_, None) => Time(0),
        })
    }
}
