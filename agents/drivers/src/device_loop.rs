//! The loop of every device that runs by the clock: a plant's, and a resource of the stand-alone device.

use std::ops::ControlFlow;
use std::time::Duration;

use waterbear_engine::Stimulus;
use waterbear_realtime::Worker;

use crate::field::Field;
use crate::ledger::Notice;

/// A machine with its field, as a [`DeviceLoop`] runs it.
pub trait LiveDevice: Send + 'static {
    /// The blocks that talk to equipment.
    fn field(&mut self) -> &mut Field;

    /// Whether chains may start now. While they may not, the device only does jobs.
    fn may_run(&mut self) -> bool {
        true
    }

    /// Runs the timers that are due, and goes on with any chain that is under way.
    fn tick(&mut self);

    /// Whether the field has an event for a block that is not held.
    fn is_field_due(&self) -> bool;

    /// Takes the next such event.
    fn take_field_event(&mut self) -> Option<Stimulus>;

    /// Starts the chain of an event from the field.
    fn inject(&mut self, stimulus: &Stimulus);

    /// How long the device has nothing to do by itself.
    fn idle_time(&mut self) -> Duration;

    /// Passes on the field's notices and whatever else there is to report, just before the thread rests for at most
    /// `rest`. Returns how long it may.
    fn report(&mut self, notices: impl Iterator<Item = Notice>, rest: Duration) -> Duration;

    /// Whether the loop is to end.
    fn has_ended(&self) -> bool {
        false
    }
}

/// Work that another thread has for a device.
pub type DeviceJob<D> = Box<dyn FnOnce(&mut D) + Send>;

/// Lets a device's timers, its field and jobs take turns, so that none can starve another.
pub struct DeviceLoop<D>(D);

impl<D: LiveDevice> DeviceLoop<D> {
    /// Makes the loop. The drivers wake it by giving `send` a job that does nothing. `send` must not wait, and may drop
    /// the job if there are too many, since the device is then awake.
    pub fn new(mut device: D, send: impl Fn(DeviceJob<D>) + Send + Sync + 'static) -> DeviceLoop<D> {
        device.field().wake_with(move || send(Box::new(|_| ())));
        DeviceLoop(device)
    }
}

impl<D: LiveDevice> Worker for DeviceLoop<D> {
    type Job = DeviceJob<D>;

    fn rest(&mut self) -> Duration {
        let device = &mut self.0;
        let rest = if !device.may_run() {
            Duration::MAX
        } else if device.is_field_due() {
            Duration::ZERO
        } else {
            device.idle_time()
        };
        let notices = device.field().notices();
        device.report(notices, rest)
    }

    fn work(&mut self, jobs: impl Iterator<Item = Self::Job>) -> ControlFlow<()> {
        let device = &mut self.0;
        if device.may_run() {
            device.tick();
            if let Some(stimulus) = device.take_field_event() {
                device.inject(&stimulus);
            }
        }
        jobs.take(1).for_each(|job| job(device));
        if device.has_ended() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
