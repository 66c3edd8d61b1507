//! The blocks that run, with the enforcers between them and the state that each of those is in.

use std::collections::{BTreeMap, HashMap};

use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use waterbear_membership::Error;
use waterbear_model::{BlockId, FlatSystem};
use waterbear_plant::Connection;
use waterbear_proto::StatusResponse;

use crate::frame::plant_page;
use crate::layout::arrange;
use crate::parts::{Tone, badge};
use crate::site::Version;
use crate::visit::Visit;

const MAX_BLOCKS: usize = 120;
/// A node's size, and the room that it has.
const NODE: (f64, f64) = (164.0, 46.0);
const CELL: (f64, f64) = (190.0, 96.0);
const LABEL_CHARACTERS: usize = 18;
const DETAIL_CHARACTERS: usize = 24;

#[derive(Deserialize, Default)]
#[serde(default)]
pub(crate) struct Search {
    find: String,
}

struct Node {
    class: &'static str,
    label: String,
    detail: String,
    hint: String,
}

#[derive(Default)]
struct Graph {
    nodes: Vec<Node>,
    /// With whether any of its connections is for events, and the names of all.
    edges: BTreeMap<(usize, usize), (bool, Vec<String>)>,
}

fn enforcer_state<'a>(status: &'a StatusResponse, name: &str) -> Option<&'a str> {
    status.devices.iter().find_map(|report| report.enforcers.get(name)).map(String::as_str)
}

fn block_node(flat: &FlatSystem, id: BlockId, status: &StatusResponse) -> Node {
    let (block, device) = (flat.block(id), flat.device_of(id));
    let (ty, runs) = (
        &block.ty.definition.name,
        status.devices.iter().any(|report| report.device == device && report.unreachable.is_empty() && !report.fenced),
    );
    Node {
        class: if runs { "block" } else { "block down" },
        label: block.name.split_once('.').map_or(&*block.name, |parts| parts.1).to_owned(),
        detail: if status.devices.len() > 1 { format!("{device} · {ty}") } else { ty.clone() },
        hint: format!("{}: {ty} on {device}{}", block.name, if runs { "" } else { ", which does not run" }),
    }
}

impl Graph {
    /// A connection passes the enforcers that take its output, in their order.
    fn of(version: &Version, blocks: &[BlockId], status: &StatusResponse) -> Graph {
        let (flat, mut graph) = (version.plant.flat(), Graph::default());
        graph.nodes.extend(blocks.iter().map(|id| block_node(flat, *id, status)));
        let (positions, mut enforcers): (HashMap<BlockId, usize>, _) =
            (blocks.iter().copied().zip(0..).collect(), Vec::new());
        for enforcer in &version.configured.enforcers {
            let (name, events) = (enforcer.name(), &enforcer.attachment.events);
            let (state, node) = (enforcer_state(status, name).unwrap_or("unknown"), graph.nodes.len());
            let sources: Vec<_> =
                events.iter().filter_map(|event| Some((*positions.get(&event.block)?, *event))).collect();
            if !sources.is_empty() {
                let (label, detail, hint) =
                    (name.to_owned(), format!("in {state}"), format!("The enforcer of {name}, in state {state}"));
                graph.nodes.push(Node { class: "enforcer", label, detail, hint });
                sources.into_iter().for_each(|(from, event)| graph.connect((from, node), true, flat.short_name(event)));
                enforcers.push((node, &enforcer.attachment));
            }
        }
        for Connection { from, to } in flat.ids().flat_map(|id| Connection::all_of(flat, id)) {
            let Some((first, last)) = positions.get(&from.block).zip(positions.get(&to.block)) else { continue };
            let passed = enforcers.iter().filter(|(_, enforcer)| {
                enforcer.events.iter().any(|event| *event == from || flat.with(*event).any(|data| data == from))
            });
            let way: Vec<usize> =
                [*first].into_iter().chain(passed.map(|enforcer| enforcer.0)).chain([*last]).collect();
            let name = format!("{} → {}", flat.short_name(from), flat.short_name(to));
            way.windows(2).for_each(|ends| graph.connect((ends[0], ends[1]), from.kind.is_event(), name.clone()));
        }
        graph
    }

    fn connect(&mut self, ends: (usize, usize), is_event: bool, name: String) {
        if ends.0 != ends.1 {
            let edge = self.edges.entry(ends).or_default();
            edge.0 |= is_event;
            edge.1.push(name);
        }
    }

    fn draw(&self) -> Markup {
        let flows: Vec<_> = self.edges.iter().filter(|edge| edge.1.0).map(|edge| *edge.0).collect();
        let places = arrange(self.nodes.len(), &flows);
        let width = (2.0 * places.iter().map(|place| place.0.abs()).fold(0.0, f64::max) + 1.0) * CELL.0;
        let height = (places.iter().map(|place| place.1).max().unwrap_or(0) + 1) as f64 * CELL.1;
        let centre = |node: usize| (width / 2.0 + places[node].0 * CELL.0, (places[node].1 as f64 + 0.4) * CELL.1);
        html! { svg.network viewBox={ "0 0 " (width) " " (height) } width=(width) role="img" aria-label="The block network" {
            defs { marker #arrow viewBox="0 0 8 8" refX="7" refY="4" markerWidth="7" markerHeight="7" orient="auto" { path d="M0 0L8 4L0 8Z" {} } }
            @for ((from, to), (is_event, names)) in &self.edges {
                path.wire.data[!is_event] d=(route(centre(*from), centre(*to))) marker-end="url(#arrow)" { title { (names.join("\n")) } }
            }
            @for (at, node) in self.nodes.iter().enumerate() {
                @let (x, y) = centre(at);
                g class=(node.class) {
                    title { (node.hint) }
                    rect x=(x - NODE.0 / 2.0) y=(y - NODE.1 / 2.0) width=(NODE.0) height=(NODE.1) rx="6" {}
                    text.label x=(x) y=(y - 3.0) { (shortened(&node.label, LABEL_CHARACTERS)) }
                    text x=(x) y=(y + 14.0) { (shortened(&node.detail, DETAIL_CHARACTERS)) }
                }
            }
        } }
    }
}

fn shortened(text: &str, most: usize) -> String {
    if text.chars().count() <= most { text.to_owned() } else { text.chars().take(most - 1).chain(['…']).collect() }
}

/// Between two nodes' centres. Each end leans towards the other, and edges that lead up keep clear of those that lead
/// down.
fn route((x1, y1): (f64, f64), (x2, y2): (f64, f64)) -> String {
    let (lean, half) = (((x2 - x1) / 10.0).clamp(-40.0, 40.0), NODE.1 / 2.0);
    let (shift, [out, into]) = match y1.total_cmp(&y2) {
        std::cmp::Ordering::Less => (0.0, [1.0, -1.0]),
        std::cmp::Ordering::Greater => (26.0, [-1.0, 1.0]),
        std::cmp::Ordering::Equal => (0.0, [if x1 < x2 { -1.0 } else { 1.0 }; 2]),
    };
    let lean = if y1 == y2 { 52.0_f64.copysign(lean) } else { lean };
    let ((x1, y1), (x2, y2)) = ((x1 + lean + shift, y1 + out * half), (x2 - lean + shift, y2 + into * half));
    format!("M{x1:.0} {y1:.0}C{x1:.0} {:.0} {x2:.0} {:.0} {x2:.0} {y2:.0}", y1 + out * 26.0, y2 + into * 26.0)
}

fn enforcers(version: &Version, status: &StatusResponse) -> Markup {
    let contracts = status.configuration.iter().flat_map(|configuration| &configuration.contracts);
    html! { section.card {
        h2 { "Enforcers" }
        @if version.configured.enforcers.is_empty() { p.empty { "No contract is in force." } } @else { div.scroll { table #enforcers {
            thead { tr { th { "Contract" } th { "State" } th { "Device" } th { "Goal" } } }
            tbody { @for (enforcer, contract) in version.configured.enforcers.iter().zip(contracts) { tr {
                td { details { summary { (enforcer.name()) } pre { (contract.text.trim()) } } }
                td { (enforcer_state(status, enforcer.name()).map_or_else(|| badge(Tone::Bad, "unknown"), |state| badge(Tone::Warn, state))) }
                td { (Vec::from_iter(enforcer.devices()).join(", ")) } td.time { (contract.goal) }
            } } }
        } } }
    } }
}

async fn content(visit: &Visit, find: &str) -> Result<Markup, Error> {
    let status = visit.site.status().await?;
    let version = visit.site.version(&status.configuration.clone().unwrap_or_default()).await?;
    let (flat, wanted) = (version.plant.flat(), find.trim().to_lowercase());
    let fits = |id: &BlockId| {
        [&flat.block(*id).name, flat.device_of(*id)].iter().any(|name| name.to_lowercase().contains(&wanted))
    };
    let blocks: Vec<BlockId> = flat.ids().filter(|id| !flat.block(*id).enclosed).filter(fits).collect();
    Ok(html! {
        h1 { "Network" }
        (enforcers(&version, &status))
        section.card {
            div.heading {
                h2 { "Blocks" }
                form method="get" { input type="search" name="find" value=(find) placeholder="Block or device" aria-label="Block or device"; " " button.plain { "Show" } }
            }
            @if blocks.is_empty() { p.empty { "There is no such block." } } @else {
                (Graph::of(&version, &blocks[..blocks.len().min(MAX_BLOCKS)], &status).draw())
                p.quiet {
                    @if blocks.len() > MAX_BLOCKS { "These are the first " (MAX_BLOCKS) " of " (blocks.len()) " blocks; search for the others. " }
                    "Solid lines carry events, and dashed ones only data. Point at a line for its ports."
                }
            }
        }
    })
}

pub(crate) async fn network(visit: Visit, search: Query<Search>) -> Response {
    plant_page(&visit, "Network", content(&visit, &search.find).await)
}
