//! Random networks, random edits, and a switch at any moment, over links that are slow and break.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use waterbear_plant::Plant;
use waterbear_sketch::{Network, configure, migration, seeded, send, start, versions};

use crate::site::{Event, Link, Site};

/// Each event of a chain with the version and parameter of its sender, sorted.
fn chain_of(plant: &Plant) -> Vec<String> {
    let log = send(plant, &mut start(&configure(plant, "")), "N0.A");
    let mut events: Vec<String> = log
        .iter()
        .filter(|line| !line.starts_with("N3.") || line.contains(".In."))
        .map(|line| {
            let words: Vec<&str> = line.split(' ').collect();
            format!("{} {} {}", words[0], words[2], words[3])
        })
        .collect();
    events.sort();
    events
}

/// The events of nodes, each with its node. A composite's own are those of the node inside it over again.
fn of_nodes(events: &[Event]) -> impl Iterator<Item = (usize, &Event)> {
    let distinct = events.iter().filter(|event| !event.port.starts_with("N3.") || event.port.contains(".In."));
    distinct.filter_map(|event| Some((event.port.strip_prefix('N')?[..1].parse().ok()?, event)))
}

fn check(site: &Site, networks: &[Network; 2], started: &[u64]) -> Result<(), TestCaseError> {
    let (events, expected) = (&site.world.events, [chain_of(&site.migration.old), chain_of(&site.migration.new)]);
    let ticks = events.iter().filter(|event| event.port == "Clock.EO").map(|event| event.chain);
    let mut chains: BTreeMap<u64, Vec<String>> =
        started.iter().copied().chain(ticks).map(|chain| (chain, Vec::new())).collect();
    let (mut counts, mut seen) = (BTreeMap::new(), BTreeMap::new());
    for (node, Event { chain, new, port, data }) in of_nodes(events) {
        chains.get_mut(chain).expect("a chain that was started").push(format!("{port} V={} VIA={}", data[1], data[2]));
        let count = counts.entry(node).or_insert(0);
        *count += 1;
        prop_assert_eq!(data[0], *count, "{} has lost count", port);
        if let Some(source) = networks[usize::from(*new)].source(node, data[2] as usize) {
            let before = seen.insert((source, node, data[2]), data[3]);
            prop_assert!(before <= Some(data[3]), "{port} got the events of N{source} out of order");
        }
    }
    for (chain, mut events) in chains {
        events.sort();
        prop_assert!(expected.contains(&events), "chain {chain} is {events:?}, which is neither of {expected:?}");
    }
    Ok(())
}

#[test]
fn each_chain_runs_wholly_in_one_version_and_nothing_is_lost_repeated_or_reordered() {
    let (cases, held, moved) = (Cell::new(0), Cell::new(0), Cell::new(0));
    let moves = || prop::collection::vec((0..20usize, 0..60usize), 0..150);
    proptest!(seeded(200), |(networks in versions(), before in moves(), during in moves())| {
            let migration = migration([&networks[0].sketch(), &networks[1].sketch()], "", "");
            cases.set(cases.get() + 1);
            let (mut site, mut started) = (Site::new(&migration, "", cases.get() % 20 == 0), Vec::new());
            let (names, first) = (site.names(), site.trigger("Clock.START").unwrap());
            for (decided, (kind, which)) in before.iter().take(30).map(|step| (false, step)).chain(during.iter().map(|step| (true, step))) {
                let name = &names[which % names.len()];
                match kind {
                    0 | 1 => match site.trigger("N0.A") {
                        Some(chain) => started.push(chain),
                        None => held.set(held.get() + 1),
                    },
                    2 | 3 => {
                        site.clock.now.fetch_add(500_000, Relaxed);
                        site.tick(name);
                    }
                    4 | 5 if decided => site.settle(name),
                    6 => _ = site.link(*which).map(Link::cut),
                    7 => _ = site.link(*which).map(Link::acknowledge),
                    _ => _ = (0..kind / 4).all(|_| site.deliver(*which)),
                }
            }
            site.finish();
            prop_assert_eq!(site.world.switched.len(), names.len(), "{:?}", site.world.outcomes);
            started.extend(site.trigger("N0.A"));
            let ticks = |site: &Site| site.world.events.iter().filter(|event| event.port == "Clock.EO").count() as u64;
            site.clock.now.fetch_add(1_000_000, Relaxed);
            (0..100).for_each(|_| names.iter().for_each(|name| site.tick(name)));
            site.flush();

            check(&site, &networks, &started)?;
            // A cycle that moves is late by the time that its state was on the way, which the test does not bound.
            let (due, clock) = (site.clock.now.load(Relaxed) / 1_000_000, migration.new.flat().blocks_named("Clock").next().unwrap());
            let clock_moved = !migration.difference.is_kept(clock);
            let fewest = if clock_moved { 1 } else { due };
    prop_assert!((fewest..=due).contains(&ticks(&site)));
            site.world.ended.sort_unstable();
            prop_assert_eq!(&site.world.ended, &[&[first], &started[..]].concat(), "each trigger is answered once");
            prop_assert_eq!((&site.world.faults[..], site.devices.values().map(|(device, _)| device.events_lost()).sum::<u64>()), (&[][..], 0));
            moved.set(moved.get() + usize::from(migration.active.len() > 1 && !migration.loops.is_empty()));
        });
    assert!(held.get() > 20 && moved.get() > 10, "too few cases held a chain or changed a loop across devices");
}
