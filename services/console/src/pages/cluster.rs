//! The repository's nodes, the validators and the other members.

use axum::response::Response;
use maud::{Markup, html};
use waterbear_membership::{MemberState, latest_node, role_name, sees};
use waterbear_proto::{ListMembersResponse, Member, Roster, StatusResponse};

use crate::frame::plant_page;
use crate::parts::{Tone, badge, tile};
use crate::visit::Visit;

fn state(list: &ListMembersResponse, roster: &Roster, member: &Member, status: Option<&StatusResponse>) -> Markup {
    let mut devices = status.iter().flat_map(|status| &status.devices);
    let silent = devices.any(|report| {
        !report.unreachable.is_empty() && member.devices.iter().any(|device| device.name == report.device)
    });
    let state = match MemberState::of(list, roster, member) {
        MemberState::Enrolled if silent => MemberState::Unreachable,
        state => state,
    };
    let tone = match state {
        MemberState::Leader | MemberState::Follower => Tone::Good,
        MemberState::Unreachable | MemberState::DiskFailed => Tone::Bad,
        MemberState::Enrolled | MemberState::Revoked => Tone::Plain,
        MemberState::Invited | MemberState::ToBeRevoked | MemberState::NotAdmitted => Tone::Warn,
    };
    badge(tone, state.name())
}

fn content(visit: &Visit, list: &ListMembersResponse, status: Option<&StatusResponse>) -> Markup {
    let (roster, latest) = (list.roster.clone().unwrap_or_default(), latest_node(list));
    let validators = roster.electorate.as_ref().map_or(0, |electorate| electorate.validators.len());
    let answering = list.nodes.iter().filter(|node| latest.voters.contains(&node.id)).count();
    html! {
        h1 { "Cluster" }
        div.tiles {
            (tile("Nodes that answer", html! { (answering) " of " (latest.voters.len()) }, &format!("a write needs {}", latest.voters.len() / 2 + 1)))
            (tile("Manager in office", html! { (if list.manager.is_empty() { "none" } else { &list.manager }) }, "carries the plans out"))
            (tile("Validators", html! { (validators) }, &format!("a certificate needs {}", validators / 2 + 1)))
            (tile("Repository", html! { (format!("{:.2}\u{a0}MiB", latest.state_bytes as f64 / f64::from(1 << 20))) }, &format!("in term {}", latest.term)))
        }
        section.card { h2 { "Members" } div.scroll { table {
            thead { tr { th { "Name" } th { "Standing" } th { "Roles" } th { "Address" } th.number { "Revision" } } }
            tbody { @for member in roster.members.iter().filter(|member| sees(member, &visit.site.name)) {
                @let node = list.nodes.iter().find(|node| node.id == member.node);
                tr {
                    td.time { (member.name) @if member.name == visit.site.cluster.member { span.quiet { " (this console)" } } }
                    td { (state(list, &roster, member, status)) @if let Some(node) = node { div.quiet { (node.trouble) } } }
                    td { (member.roles().map(role_name).collect::<Vec<_>>().join(", ")) }
                    td.time { (member.address) }
                    td.number { @if let Some(node) = node { (node.revision) } }
                }
            } }
        } } }
    }
}

pub(crate) async fn cluster(visit: Visit) -> Response {
    let (list, status) = tokio::join!(visit.site.cluster.members(), visit.site.status());
    plant_page(&visit, "Cluster", list.map(|list| content(&visit, &list, status.ok().as_deref())))
}
