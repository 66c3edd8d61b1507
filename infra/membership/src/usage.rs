//! How often each caller may call, and how many calls it may keep open.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use tokio::time::Instant;
use tonic::Status;
use waterbear_proto::{Member, MemberRole};

use crate::access::has_role;
use crate::roster::is_node;

#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    /// Twice as many may come at once.
    per_second: f64,
    /// Watches and traces count for as long as they last.
    open: usize,
}

impl Allowance {
    /// All callers that are no members share one.
    pub(crate) const STRANGERS: Allowance = Allowance { per_second: 50.0, open: 64 };
    /// Any more of one member's count as strangers'.
    pub(crate) const CONNECTIONS: Allowance = Allowance { per_second: 1000.0, open: 64 };
    const CLIENT: Allowance = Allowance { per_second: 250.0, open: 64 };
    const DEVICE: Allowance = Allowance { per_second: 1000.0, open: 256 };
    const NODE: Allowance = Allowance { per_second: 100_000.0, open: 16_384 };

    pub(crate) fn of(member: &Member) -> Allowance {
        match has_role(member, &[MemberRole::Device, MemberRole::Generator]) {
            _ if is_node(member) => Self::NODE,
            true => Self::DEVICE,
            false => Self::CLIENT,
        }
    }
}

struct Account {
    credit: f64,
    updated: Instant,
    /// Each open call has a clone.
    calls: Arc<()>,
}

#[derive(Default)]
pub(crate) struct Usage(Mutex<HashMap<String, Account>>);

impl Usage {
    /// The call is open until the result is dropped.
    pub(crate) fn open(&self, caller: &str, Allowance { per_second, open }: Allowance) -> Result<Arc<()>, Status> {
        let (mut accounts, now, most) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now(), 2.0 * per_second);
        let fresh = || Account { credit: most, updated: now, calls: Arc::default() };
        let account = accounts.entry(caller.to_owned()).or_insert_with(fresh);
        account.credit = most.min(account.credit + per_second * (now - account.updated).as_secs_f64());
        account.updated = now;
        if account.credit < 1.0 {
            return Err(Status::resource_exhausted(format!("{caller} may make {per_second} calls a second")));
        } else if Arc::strong_count(&account.calls) > open {
            return Err(Status::resource_exhausted(format!("{caller} may have {open} calls and watches open at once")));
        }
        account.credit -= 1.0;
        Ok(account.calls.clone())
    }
}
