//! The lines that `watch` prints. What a recording has besides its events goes into those lines, so that each stays an event.

use serde_json::{Map, Value as Json};
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::wrappers::errors::BroadcastStreamRecvError::Lagged;
use tokio_stream::{Stream, StreamExt};
use waterbear_membership::Error;
use waterbear_platform::blocking;
use waterbear_proto::TraceResponse;
use waterbear_recording::{Frame, Preamble};

use crate::native::Native;
use crate::runtime::Engine;

/// Trace lines that may wait for a slow reader.
pub(crate) const TRACE_BACKLOG: usize = 8192;

/// The fields for the first line, and the lines from then on.
pub(crate) type Subscription = (Map<String, Json>, broadcast::Receiver<String>);

impl Native {
    pub(crate) async fn subscribe(&self) -> Result<Subscription, Error> {
        let job = |Engine { device, listener, .. }: &mut Engine| {
            let version = listener.version.borrow().clone();
            (Frame::take(device.machine(), &[]), version, listener.subscribe())
        };
        let (frame, version, lines) = self.runtime.between_chains(job).await?;
        let fields = move || {
            let mut fields = frame.fields(&version.device, false);
            fields.extend(Preamble::of_trace(&version.local.program).fields(&version.plant.program));
            fields
        };
        Ok((blocking(fields).await?, lines))
    }
}

pub(crate) fn lines((mut extra, lines): Subscription) -> impl Stream<Item = TraceResponse> {
    BroadcastStream::new(lines).map(move |line| match line {
        Ok(json) if extra.is_empty() => TraceResponse { json, ..TraceResponse::default() },
        Ok(json) => {
            let mut line: Map<String, Json> = serde_json::from_str(&json).unwrap_or_default();
            line.append(&mut extra);
            TraceResponse { json: Json::Object(line).to_string(), ..TraceResponse::default() }
        }
        Err(Lagged(missed)) => {
            extra.retain(|key, _| key != "begins" && key != "whole");
            extra.insert("gap".to_owned(), true.into());
            TraceResponse { missed, ..TraceResponse::default() }
        }
    })
}
