//! Brings the changes in a session's one subscription to the blocks that watch them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use opcua::types::DataValue;
use waterbear_st::Value;

use crate::channel::{Channel, Report, Status};

struct Watcher {
    channel: Arc<Channel>,
    /// The handle of its first node. Those of the others follow.
    first: u32,
    known: Vec<Result<Value, String>>,
}

#[derive(Default)]
pub(super) struct Watchers {
    all: Vec<Watcher>,
    handles: u32,
}

impl Watchers {
    /// `values` are what the channel's nodes have now. Returns the handle of the first.
    pub(super) fn add(&mut self, channel: &Arc<Channel>, values: &[Value]) -> u32 {
        let first = self.handles + 1;
        self.handles += values.len() as u32;
        self.all.push(Watcher { channel: channel.clone(), first, known: values.iter().cloned().map(Ok).collect() });
        first
    }

    pub(super) fn remove(&mut self, channel: &Arc<Channel>) {
        self.all.retain(|watcher| !Arc::ptr_eq(&watcher.channel, channel));
    }

    /// `decode` reads the change as the value at a position of a channel.
    pub(super) fn hear(
        &mut self,
        handle: u32,
        change: &DataValue,
        decode: impl Fn(&Channel, usize) -> Result<Value, String>,
    ) {
        let position = self.all.partition_point(|watcher| watcher.first <= handle).checked_sub(1);
        let Some(Watcher { channel, first, known }) = position.map(|at| &mut self.all[at]) else { return };
        let (at, has_gap) = ((handle - *first) as usize, change.status().overflow());
        let Some(value) = known.get_mut(at) else { return };
        let is_same = std::mem::replace(value, decode(channel, at)) == *value;
        // The server says only that it has dropped some, and not how many.
        channel.dropped.fetch_add(has_gap.into(), Relaxed);
        match known.iter().cloned().collect() {
            _ if is_same && !has_gap => {}
            Ok(values) => channel.report(Report::Received(values)),
            Err(cause) => channel.report(Report::Failed(Status::ReceiveFailed, Some(cause))),
        }
    }
}
