//! The time of day, and random numbers.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::simulator::current;

/// Returns the microseconds since 1970. This clock can jump, so only records carry it; waits use Tokio's clock.
pub fn now_us() -> u64 {
    match current() {
        Some(machine) => machine.now_us(),
        None => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64),
    }
}

/// Returns random bytes from the operating system, or from the simulation if one is running.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    match current() {
        Some(machine) => machine.fill(&mut bytes),
        None => getrandom::fill(&mut bytes).expect("the operating system provides random numbers"),
    }
    bytes
}

/// Returns a random 64-bit number.
pub fn random_number() -> u64 {
    u64::from_be_bytes(random_bytes())
}

/// Returns a random id of 32 hexadecimal digits.
pub fn random_id() -> String {
    hex::encode(random_bytes::<16>())
}
