//! Connects a machine's communication and I/O blocks to equipment.
//!
//! A [`Field`] lives on the engine's thread and never waits: it takes the blocks' requests and gives their output
//! events. Each open block has a channel. The [`Drivers`] keep one line to each peer on threads of their own, and
//! all the channels to that peer share it. A protocol is one implementation of `Driver`. A [`DeviceLoop`] runs a
//! machine and its field by the clock.

#[cfg(feature = "modbus")]
mod bus;
mod channel;
mod device_loop;
mod drivers;
mod field;
mod ledger;
mod line;
mod local;
#[cfg(feature = "modbus")]
mod modbus;
#[cfg(feature = "mqtt")]
mod mqtt;
#[cfg(feature = "opcua")]
mod opcua;
mod pace;
mod peer;
mod readings;
mod settings;
mod slot;
mod switching;
mod tcp;
#[cfg(feature = "mqtt")]
mod topics;
mod udp;

pub use device_loop::{DeviceJob, DeviceLoop, LiveDevice};
pub use drivers::Drivers;
pub use field::Field;
pub use ledger::{LinkState, Notice};
pub use readings::Readings;
pub use settings::Settings;

/// The libraries whose logs should be muted. They log each failed attempt to connect, and may quote what they sent.
/// Incidents tell of their failures.
pub const MUTED_LOGS: [&str; 3] = ["opcua", "rumqttc", "tokio_modbus"];

/// No data behind these locks is left half changed by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
