//! Which roles may make which call, and how large a request may be.

use std::sync::Arc;

use tonic::{Request, Status};
use waterbear_proto::MemberRole::{self, Admin, Device, Generator, Knowledge, Manager, Operator, Validator, Viewer};
use waterbear_proto::{DeviceRequest, Member};

use crate::roster::is_node;

/// The size of the largest message, which is a whole project.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// The most bytes that the repository holds, in keys and values.
pub const MAX_STATE_BYTES: usize = 1 << 30;
const MAX_PERSON_CHARACTERS: usize = 100;
const SMALL: Option<usize> = Some(64 << 10);
const MEDIUM: Option<usize> = Some(4 << 20);
const LARGE: Option<usize> = Some(MAX_MESSAGE_BYTES);

const READERS: &[MemberRole] = &[Viewer, Operator, Admin];
const OPERATORS: &[MemberRole] = &[Operator, Admin];
const SERVERS: &[MemberRole] = &[Knowledge, Manager, Validator, Generator, Device];
const MEMBERS: &[MemberRole] = &[Viewer, Operator, Admin, Knowledge, Manager, Validator, Generator, Device];

pub(crate) struct Rule {
    /// Any one of these will do. With none, no certificate is needed.
    pub(crate) roles: &'static [MemberRole],
    /// Of the whole request. A stream has a limit for each message instead.
    pub(crate) bytes: Option<usize>,
    /// It waits or streams, so a shutdown does not wait for it.
    pub(crate) lasting: bool,
    /// It gets a span in its caller's trace. Reads do not, since a manager repeats them for as long as it waits.
    pub(crate) traced: bool,
}

/// A method that is not listed here is refused to everyone.
pub(crate) fn rule(path: &str) -> Option<Rule> {
    let (service, method) = path.strip_prefix('/')?.split_once('/')?;
    let (roles, bytes): (&[MemberRole], _) = match (service.strip_prefix("waterbear.v1.").unwrap_or(service), method) {
        ("grpc.health.v1.Health", _) | ("Administration", "Join") => (&[], SMALL),
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => (MEMBERS, SMALL),
        ("Administration", "Rotate") => (MEMBERS, SMALL),
        ("Administration", "ListMembers" | "Audit") => (READERS, SMALL),
        ("Administration", "Invite" | "Admit" | "Revoke" | "Retain") | ("Knowledge", "Export") => (&[Admin], SMALL),
        ("Administration", "AddPlant") => (&[Admin], LARGE),
        ("Administration", "LabelPlant" | "RemovePlant") => (&[Admin], SMALL),
        ("Fleet", "ListPlants" | "ListRollouts" | "FollowRollout") => (READERS, SMALL),
        ("Fleet", "StartRollout") => (OPERATORS, LARGE),
        ("Fleet", "AbortRollout") => (OPERATORS, SMALL),
        ("Operator", "Status" | "History" | "Follow" | "Recall" | "Read" | "Trace" | "Recording" | "Experience") => {
            (READERS, SMALL)
        }
        ("Operator", "Quality") => (&[Viewer, Operator, Admin, Manager], SMALL),
        ("Operator", "Decide" | "ConfirmOff") => (OPERATORS, SMALL),
        ("Operator", "Trigger" | "RollBack") => (OPERATORS, MEDIUM),
        ("Operator", "Propose") => (OPERATORS, LARGE),
        ("Intake", "Report" | "ReportTimings") => (&[Device], MEDIUM),
        ("Knowledge", "Range" | "Watch" | "FollowRoster" | "DescribeNode") => (SERVERS, SMALL),
        ("Knowledge", "Transact") => (&[Knowledge, Manager], LARGE),
        ("Knowledge", "Attend") => (&[Manager], SMALL),
        ("Knowledge", "Reshape") => (&[Knowledge], SMALL),
        ("Raft", "Deliver") => (&[Knowledge], None),
        ("Generation", "Generate") | ("Selection", "Rank" | "Assess" | "Poll") => (&[Manager], LARGE),
        ("Validator", "Validate") => (&[Validator], LARGE),
        ("Agent", "Prepare" | "Rehearse") => (&[Manager], LARGE),
        ("Agent", "Settle" | "DescribeDevice" | "Measure" | "Recount" | "Trigger" | "Read" | "Trace") => {
            (&[Manager], MEDIUM)
        }
        ("Agent", "ConfirmOff" | "Recording" | "Experience") => (&[Manager], SMALL),
        ("Agent", "Snapshot") => (&[Validator, Generator], SMALL),
        ("Agent", "Lease") => (&[Device], LARGE),
        ("Agent", "Link") => (&[Device], None),
        _ => return None,
    };
    let lasting = bytes.is_none() || ["Watch", "FollowRoster", "Follow", "FollowRollout", "Trace"].contains(&method);
    Some(Rule { roles, bytes, lasting, traced: !lasting && !roles.is_empty() && method != "Range" })
}

/// Whether a member has at least one of these roles.
pub fn has_role(member: &Member, any_of: &[MemberRole]) -> bool {
    member.roles().any(|role| any_of.contains(&role))
}

/// Whether a member sees every plant, as nodes, admins and members that are bound to no plant do.
pub fn sees_all(member: &Member) -> bool {
    member.plant.is_empty() || is_node(member) || has_role(member, &[Admin])
}

/// Whether a member may see the plant of this name.
pub fn sees(member: &Member, plant: &str) -> bool {
    member.plant == plant || sees_all(member)
}

pub(crate) fn permits(member: &Member, roles: &[MemberRole]) -> bool {
    roles.is_empty() || has_role(member, roles)
}

/// Returns a role's name in lower case, such as `operator`.
pub fn role_name(role: MemberRole) -> String {
    role.as_str_name().trim_start_matches("MEMBER_ROLE_").to_lowercase()
}

/// The member that has made a request, as the gate has found.
#[derive(Clone, Debug)]
pub struct Caller {
    /// The caller's entry in the roster.
    pub member: Arc<Member>,
    /// The id of the key that the caller has shown. It is empty for a call within one process.
    pub key: String,
}

impl Caller {
    /// Returns the caller that the gate has attached to a request. Fails with UNAUTHENTICATED if there is none.
    pub fn of<T>(request: &Request<T>) -> Result<Caller, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::unauthenticated("the caller is not known"))
    }

    /// Returns the calling member's name.
    pub fn name(&self) -> &str {
        &self.member.name
    }

    /// Returns the caller's name for the history, with that of the `person` whom it says it acts for.
    pub fn acting_for(&self, person: &str) -> String {
        match person.chars().filter(|character| !character.is_control()).take(MAX_PERSON_CHARACTERS).collect::<String>()
        {
            person if person.is_empty() || person == self.name() => self.name().to_owned(),
            person => format!("{} for {person}", self.name()),
        }
    }

    /// Fails with PERMISSION_DENIED unless the caller may see this plant.
    pub fn check_plant(&self, plant: &str) -> Result<(), Status> {
        match sees(&self.member, plant) {
            true => Ok(()),
            false => {
                Err(Status::permission_denied(format!("{} is a member of {} only", self.name(), self.member.plant)))
            }
        }
    }

    /// Fails with PERMISSION_DENIED unless the caller hosts this device. A device speaks only for itself, and only in
    /// its own plant.
    pub fn speaks_for(&self, DeviceRequest { plant, device }: &DeviceRequest) -> Result<(), Status> {
        match self.member.plant == *plant && self.member.devices.iter().any(|elector| elector.name == *device) {
            true => Ok(()),
            false => Err(Status::permission_denied(format!("{} cannot speak for {device} of {plant}", self.name()))),
        }
    }
}
