//! Stands between a machine and its surroundings, and turns exported events into messages.

use waterbear_engine::{Defects, Fault, FaultKind, Intervention, Observer, Sent, Stimulus, Time};
use waterbear_model::{BlockId, Port};

use crate::chains::MAX_FAULTS;
use crate::message::Message;
use crate::share::Routes;
use crate::switch::Conclusion;
use crate::testimony::Testimony;

/// What a [`Device`](crate::Device) sends its messages through, and reports to.
pub trait Surroundings: Observer {
    /// Puts a message on the link to a device. Returns whether there was room.
    fn post(&mut self, device: &str, message: Message) -> bool;

    /// A person's event is about to be sent, at this time.
    fn triggering(&mut self, _time: Time, _stimulus: &Stimulus) {}

    /// An event from equipment is about to be sent, at this time.
    fn injecting(&mut self, _time: Time, _stimulus: &Stimulus) {}

    /// The chain of the trigger with this number has ended on every device.
    fn ended(&mut self, caller: u64, faults: Vec<String>);

    /// The device is about to switch, so what is reported from now on is of the new version.
    fn switching(&mut self);

    /// A switch has ended. The conclusion holds what is no longer needed, and should be dropped on another thread than
    /// the engine's.
    fn concluded(&mut self, conclusion: Conclusion);

    /// Whether the equipment has confirmed the present value of an output pin. If not, the device must be made to
    /// [`coordinate`](crate::Device::coordinate) once it has.
    fn is_written(&mut self, _pin: BlockId) -> bool {
        true
    }

    /// Notes the present value of an output pin, for [`Self::has_missed`].
    fn follow(&mut self, _pin: BlockId) {}

    /// Whether the equipment has got a later value of an output pin in the place of the one that was noted.
    fn has_missed(&mut self, _pin: BlockId) -> bool {
        false
    }
}

/// What has been noted of the events that went to other devices.
#[derive(Default)]
pub(crate) struct Traffic {
    /// The present chain's ticket, or 0, and how many events have gone out with it.
    pub(crate) ticket: u64,
    pub(crate) unanswered: usize,
    pub(crate) faults: Vec<String>,
    /// The blocks of held chains, and whether one of them has sent since this was last cleared.
    pub(crate) held: Option<std::sync::Arc<[bool]>>,
    pub(crate) stirred: bool,
    pub(crate) lost: u64,
    pub(crate) testimony: Testimony,
}

pub(crate) struct Wiring<'a, S> {
    pub(crate) surroundings: &'a mut S,
    pub(crate) routes: &'a Routes,
    pub(crate) traffic: &'a mut Traffic,
}

impl<S: Surroundings> Observer for Wiring<'_, S> {
    fn watching(&self) -> bool {
        self.surroundings.watching()
    }

    fn defects(&mut self) -> Option<&mut Defects> {
        self.surroundings.defects()
    }

    fn raised(&mut self, port: Port) {
        self.surroundings.raised(port);
    }

    fn sent(&mut self, event: &Sent) {
        self.surroundings.sent(event);
    }

    fn requested(&mut self, event: &Sent) {
        self.surroundings.requested(event);
    }

    fn sampled(&mut self, event: &Sent) {
        self.traffic.testimony.note(event);
        self.surroundings.sampled(event);
    }

    fn imported(&mut self, event: &Sent) {
        self.surroundings.imported(event);
    }

    fn exported(&mut self, event: &Sent) {
        self.traffic.testimony.note(event);
        let Some((key, devices)) = self.routes.exports.get(&event.port) else { return };
        self.traffic.stirred |= self.traffic.held.as_ref().is_some_and(|held| held[event.port.block.index()]);
        for device in devices {
            self.traffic
                .testimony
                .herald(event.time)
                .into_iter()
                .for_each(|stamp| _ = self.surroundings.post(device, stamp));
            let message = Message::Event { key: *key, words: event.words(), ticket: self.traffic.ticket };
            if self.surroundings.post(device, message) {
                self.traffic.unanswered += 1;
            } else {
                self.traffic.lost += 1;
                let block = format!("{} to {device}", event.name());
                self.fault(Fault { time: event.time, block, kind: FaultKind::LinkFull });
            }
        }
    }

    fn fault(&mut self, fault: Fault) {
        if self.traffic.ticket != 0 && self.traffic.faults.len() < MAX_FAULTS {
            self.traffic.faults.push(fault.to_string());
        }
        self.surroundings.fault(fault);
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        self.surroundings.goal(time, name, violated);
    }

    fn unwritten(&mut self, event: &Sent) {
        self.surroundings.unwritten(event);
    }

    fn intervened(&mut self, time: Time, intervention: Intervention) {
        self.surroundings.intervened(time, intervention);
    }

    fn assumption(&mut self, time: Time, name: &str, broken: bool) {
        self.surroundings.assumption(time, name, broken);
    }
}
