//! One module for each page. Every name from a project or a member passes through `html!`, which escapes it.

mod cluster;
mod incident;
mod network;
mod overview;
mod plan;
mod plants;

use maud::{Markup, html};
use serde::Deserialize;

pub(crate) use self::cluster::cluster;
pub(crate) use self::incident::{incident, incidents, recording};
pub(crate) use self::network::network;
pub(crate) use self::overview::overview;
pub(crate) use self::plan::{plan, plans};
pub(crate) use self::plants::plants;

const PAGE_ROWS: usize = 50;

#[derive(Deserialize, Default)]
#[serde(default)]
pub(crate) struct Paging {
    /// How many of the latest to leave out.
    skip: usize,
}

impl Paging {
    /// The latest first.
    fn rows<'a, T>(&self, all: &'a [T]) -> impl Iterator<Item = &'a T> {
        all.iter().rev().skip(self.skip).take(PAGE_ROWS)
    }

    fn links(&self, count: usize) -> Markup {
        html! { p.choices {
            @if self.skip > 0 { a href={ "?skip=" (self.skip.saturating_sub(PAGE_ROWS)) } { "Newer" } }
            @if count.saturating_sub(self.skip) > PAGE_ROWS { a href={ "?skip=" (self.skip + PAGE_ROWS) } { "Older" } }
        } }
    }
}
