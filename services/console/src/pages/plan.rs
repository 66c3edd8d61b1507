//! The plans, and one of them with its difference, its evidence, and what an operator can do about it.

use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use waterbear_membership::{Error, hash};
use waterbear_plant::Action;
use waterbear_proto::{Configuration, Contract, Plan, PlanRecord, PlanState};
use waterbear_reconfigure::{Migration, reversed_renames};

use super::Paging;
use crate::connection::patiently;
use crate::frame::plant_page;
use crate::parts::*;
use crate::visit::Visit;

const SHOWN_OPERATIONS: usize = 500;

fn origin(visit: &Visit, record: &PlanRecord, plan: &Plan) -> Markup {
    html! {
        @if plan.incident != 0 { a href={ (visit.base) "/incidents/" (plan.incident) } { "incident " (plan.incident) } }
        @else if record.author.is_empty() { "Waterbear" }
        @else { (record.author) }
    }
}

pub(crate) async fn plans(visit: Visit, paging: Query<Paging>) -> Response {
    let content = patiently(visit.site.api().await.history()).await.map(|records| {
        html! {
            h1 { "Plans" }
            (approvals(&visit, &records))
            section.card {
                @if records.is_empty() { p.empty { "No plans so far. The plant runs as it was started." } } @else { div.scroll { table {
                    thead { tr { th { "Plan" } th { "UTC" } th { "State" } th { "From" } } }
                    tbody { @for (record, plan) in paging.rows(&records).filter_map(|record| Some((record, record.plan.as_ref()?))) { tr {
                        td { a href={ (visit.base) "/plans/" (plan.id) } { (plan.id) ": " (plan.summary) } }
                        td.time { (moment(began(&record.steps))) } td { (plan_badge(record)) } td.time { (origin(&visit, record, plan)) }
                    } } }
                } } }
                (paging.links(records.len()))
            }
        }
    });
    plant_page(&visit, "Plans", content)
}

fn contract_changes(plan: &Plan) -> Markup {
    let [from, to] =
        [&plan.from, &plan.to].map(|side| side.as_ref().map_or(&[][..], |configuration| &configuration.contracts));
    let only = |these: &[Contract], those: &[Contract], verb: &str, class: &str| {
        html! { @for contract in these.iter().filter(|contract| !those.contains(contract)) {
            p { strong { (verb) " " (contract.name) } @if !contract.goal.is_empty() { ", which keeps the goal " (contract.goal) } }
            pre class=(class) { (contract.text.trim()) }
        } }
    };
    html! { (only(from, to, "Lifts", "removed")) (only(to, from, "Enforces", "added")) }
}

fn operations(migration: &Migration) -> Markup {
    let [before, after] = [&migration.old, &migration.new].map(|version| version.arrangement.text());
    let warnings = migration.dropped_names().into_iter().map(|name| format!("The state of {name} is dropped"));
    let warnings =
        warnings.chain(migration.lossy().into_iter().map(|port| format!("An event could be lost at {port}")));
    html! {
        ul.findings { @for warning in warnings.chain(migration.schedule.missed()) { li.warn { (warning) } } }
        @for (text, class) in [(&before, "removed"), (&after, "added")] { @if before != after && !text.is_empty() { pre class=(class) { (text.trim()) } } }
        @if migration.operations.is_empty() { p { "No block or connection changes." } } @else { div.scroll.tall { table {
            thead { tr { th { "Phase" } th { "Action" } th { "Target" } th { "Device" } } }
            tbody { @for operation in migration.operations.iter().take(SHOWN_OPERATIONS) {
                @let tone = match operation.action { Action::Create => Tone::Good, Action::Delete => Tone::Bad, _ => Tone::Plain };
                tr {
                    td { (operation.phase) } td { (badge(tone, &operation.action.to_string())) }
                    td { (migration.name(operation.target)) } td { (migration.device(operation)) }
                }
            } }
        } } }
        @if migration.operations.len() > SHOWN_OPERATIONS { p.quiet { "These are the first " (SHOWN_OPERATIONS) " of " (migration.operations.len()) " operations." } }
    }
}

fn rollback_controls(plan: &Plan) -> Markup {
    let complete = plan.migration.as_ref().is_none_or(|migration| reversed_renames(&migration.transformation).1);
    html! { details {
        summary { "Roll back" }
        p { "This proposes the way back as a new plan, which needs both votes like any other." }
        @if !complete { p.warn { "The algorithms of this plan's transformation are not undone." } }
        p { label {
            input type="checkbox" name="accept";
            @if plan.migration.is_some() { " Go ahead even if state is dropped" } @else { " Go ahead even if a goal can then be violated" }
        } }
        button.danger name="action" value="rollback" { "Propose the rollback" }
    } }
}

fn controls(visit: &Visit, record: &PlanRecord, plan: &Plan, current: Option<&Configuration>) -> Markup {
    let (waits, runs) = (
        record.state() == PlanState::AwaitingApproval,
        record.state() == PlanState::Enacted && plan.to.as_ref() == current,
    );
    html! { div { @if waits || runs {
        form.card.notice.warn[waits] method="post" action={ (visit.base) "/plans/" (plan.id) } {
            input type="hidden" name="token" value=(visit.guest.session.token);
            input type="hidden" name="plan" value=(hash(plan));
            span { @if waits { "The validators have certified this plan. It runs once a person approves it." } @else { "The plant runs what this plan has led to." } }
            @if !visit.may_operate() { span.quiet { "Only an operator can act on it." } }
            @else if waits { span { button name="action" value="approve" { "Approve" } " " button.danger name="action" value="reject" { "Reject" } } }
            @else { (rollback_controls(plan)) }
        }
    } } }
}

async fn content(visit: &Visit) -> Result<Markup, Error> {
    let api = visit.site.api().await;
    let (record, status) = tokio::try_join!(patiently(api.follow(visit.id, 0)), visit.site.status())?;
    let plan = record.plan.clone().unwrap_or_default();
    let [from, to] = [&plan.from, &plan.to].map(|side| format!("{:.12}", side.as_ref().map(hash).unwrap_or_default()));
    let migration = visit.site.migration(&plan).await;
    Ok(html! {
        h1 { "Plan " (plan.id) " " (plan_badge(&record)) }
        p.lead { (plan.summary) ". From " (origin(visit, &record, &plan)) ", at " (moment(began(&record.steps))) " UTC" }
        div { @if !record.reason.is_empty() { section.card.notice.bad { span { "It has changed nothing, because " (record.reason) } } } }
        (controls(visit, &record, &plan, status.configuration.as_ref()))
        section.card {
            div.heading { h2 { "Difference" } span.quiet { code { (from) } " to " code { (to) } } }
            (contract_changes(&plan))
            @match &migration {
                Ok(Some(migration)) => { (operations(migration)) }
                Ok(None) => {}
                Err(status) => { p.bad { "Its operations cannot be worked out: " (status) } }
            }
            p.quiet { "Devices that must agree: " (plan.devices.iter().map(|change| &*change.device).collect::<Vec<_>>().join(", ")) }
        }
        section.card { h2 { "Evidence and votes" } (timeline(&record.steps, &[&record])) }
    })
}

pub(crate) async fn plan(visit: Visit) -> Response {
    plant_page(&visit, "Plans", content(&visit).await)
}
