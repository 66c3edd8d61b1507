//! Goals and contracts that span devices, whose clocks are a second or more apart.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use waterbear_enforce::Contract;
use waterbear_reconfigure::Migration;
use waterbear_sketch::{migration, plant};
use waterbear_st::Source;

use crate::site::Site;

/// `Left` goes off and then, by way of a third device, has `Right` go on.
const RELAY: &str = "system\nuse Left: E_SR, Fell: E_SWITCH, Via: E_SPLIT, Right: E_SR
wire Left.EO > Fell.EI, Fell.EO0 > Via.EI, Via.EO1 > Right.S\ndata Left.Q > Fell.G
map Right > A.R, Via > B.R, Left > C.R, Fell > C.R\n\nmanifest\n[[goal]]\nname = 'apart'\n";

impl Site {
    /// Lets time pass, in which all links work but those that `is_cut` names by their two ends.
    fn pass(&mut self, milliseconds: u64, is_cut: impl Fn(&str, &str) -> bool) {
        for _ in 0..milliseconds / 10 {
            self.clock.now.fetch_add(10_000_000, Relaxed);
            self.names().iter().for_each(|name| self.tick(name));
            let links = Vec::from_iter(self.world.links.keys().cloned());
            for link in links.iter().filter(|(from, to)| !is_cut(from, to)) {
                while self.deliver(self.world.links.keys().position(|other| other == link).unwrap()) {}
            }
        }
    }

    fn verdict(&self) -> Option<bool> {
        self.devices["A"].0.goals().next().map(|(_, is_violated)| is_violated)
    }
}

fn started(sketches: [&str; 2], contracts: &str) -> Site {
    let mut site = Site::new(&migration(sketches, contracts, ""), contracts, true);
    site.pass(500, |_, _| false);
    site
}

fn relay(goal: &str) -> Site {
    started([&*format!("{RELAY}{goal}"); 2], "")
}

#[test]
fn an_effect_that_is_heard_before_its_cause_raises_no_alarm() {
    let mut site = relay("never = 'Left.Q AND Right.Q'");
    site.trigger("Left.S");
    site.pass(300, |_, _| false);
    assert_eq!(site.verdict(), Some(false));
    site.trigger("Left.R");
    site.pass(3000, |from, to| (from, to) == ("C", "A"));
    assert_eq!((site.read("Right.Q"), site.verdict()), ("true".to_owned(), None));
    site.pass(300, |_, _| false);
    assert_eq!((site.verdict(), &site.world.alarms[..]), (Some(false), &[][..]));
}

#[test]
fn a_violation_during_a_cut_is_found_afterwards() {
    let mut site = relay("never = 'Left.Q AND Right.Q'");
    for line in ["Right.S", "Left.S", "Right.R"] {
        site.trigger(line);
        site.pass(500, |_, _| true);
    }
    assert!(site.world.alarms.is_empty());
    site.pass(300, |_, _| false);
    assert_eq!((site.verdict(), site.world.alarms.join(" ")), (Some(false), "apart".to_owned()));
}

#[test]
fn a_time_is_measured_where_the_events_are_and_not_where_they_are_heard() {
    for (lasts, alarms) in [(900, 0), (1100, 1)] {
        let mut site = relay("never = 'Left.Q AND Right.Q'\nfor = '1s'");
        site.trigger("Right.S");
        site.trigger("Left.S");
        site.pass(lasts, |_, _| false);
        site.trigger("Left.R");
        site.pass(3000, |_, _| true);
        site.pass(300, |_, _| false);
        assert_eq!(site.world.alarms.len(), alarms, "{lasts} ms");
    }
}

#[test]
fn a_new_version_keeps_the_tokens_and_finds_their_pins_again() {
    let version = |first: &str| {
        format!(
            "system\nuse {first}Boot: E_RESTART, Left: E_SR, Pin: QX, Right: E_SR\nset Pin.QI := TRUE
wire Boot.COLD > Pin.INIT, Left.EO > Pin.REQ\ndata Left.Q > Pin.OUT\nmap Boot > A.R, Left > A.R, Pin > A.R, Right > B.R\n
manifest\n[[io]]\nblock = 'Pin'\nid = 'loc[pin]'"
        )
    };
    let contract = "contract Turns\nshare S of 1\ntake 1 of S for Left.EO[Q]\ntake 1 of S for Right.EO[Q]";
    let plants = [version(""), version("").replace("loc[pin]", "loc[other]")].map(|sketch| Arc::new(plant(&sketch)));
    let refusal =
        Migration::new(plants, &Contract::parse(contract, "").unwrap(), &Source::new(""), &Default::default()).err();
    assert!(refusal.is_some_and(|errors| errors.to_string().contains("its tokens wait for other equipment there")));

    let mut site = started([&version(""), &version("Extra: E_SR, ").replace("map ", "map Extra > A.R, ")], contract);
    for line in ["Left.S", "Right.S"] {
        site.trigger(line);
        site.pass(100, |_, _| false);
    }
    site.finish();
    assert_eq!(site.world.switched.len(), 2);
    site.world.unwritten.extend(site.migration.new.flat().blocks_named("Pin"));
    site.trigger("Left.R");
    site.pass(1000, |_, _| false);
    assert_eq!([site.read("Left.Q"), site.read("Right.Q")], ["false"; 2]);
    site.world.unwritten.clear();
    site.pass(100, |_, _| false);
    assert_eq!(site.read("Right.Q"), "true");
}
