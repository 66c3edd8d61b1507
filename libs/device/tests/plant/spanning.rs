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

const LAMPS: &str =
    "system\nuse Left: E_SR, Right: E_SR, Extra: E_SR, Idle: E_SR\nmap Extra > C.R, Idle > B.R, Left > A.R, ";
const TURNS: &str = "contract Turns\nshare S of 1\ntake 1 of S for Left.EO[Q]\ntake 1 of S for Right.EO[Q]";

impl Site {
    fn lamps(&mut self) -> Vec<String> {
        self.pass(200, |_, _| false);
        let lamps = self.world.events.drain(..).filter(|event| event.port.ends_with(".EO"));
        lamps.map(|event| format!("{} {}", event.port.trim_end_matches(".EO"), event.data[0])).collect()
    }
}

#[test]
fn a_contract_follows_its_blocks_with_the_command_that_waits() {
    for (from, to) in [("B", "C"), ("B", "A"), ("A", "B")] {
        for [first, second] in [["Left", "Right"], ["Right", "Left"]] {
            let versions = [from, to].map(|device| format!("{LAMPS}Right > {device}.R"));
            let mut site = started([&versions[0], &versions[1]], TURNS);
            site.trigger(&format!("{first}.S"));
            assert_eq!(site.lamps(), [format!("{first} 1")]);
            site.trigger(&format!("{second}.S"));
            site.pass(100, |_, _| false);
            site.finish();
            assert_eq!((site.world.switched.len(), site.lamps()), (3, vec![]), "{from} to {to}");
            site.trigger(&format!("{first}.R"));
            assert_eq!(site.lamps(), [format!("{first} 0"), format!("{second} 1")], "{from} to {to}");
            site.trigger(&format!("{first}.S"));
            assert!(site.lamps().is_empty(), "{from} to {to}");
        }
    }
}

#[test]
fn a_trip_that_has_moved_still_waits_for_its_release() {
    let version = |device: &str| {
        format!(
            "{}Right > {device}.R, Door > {device}.R, Reset > {device}.R",
            LAMPS.replace("use ", "use Door: E_SR, Reset: E_SPLIT, ")
        )
    };
    let contract = format!("{TURNS}\nwithdraw Right.EO[Q] while Door.Q until Reset.EO1");
    let mut site = started([&version("B"), &version("C")], &contract);
    site.trigger("Right.S");
    assert_eq!(site.lamps(), ["Right 1"]);
    site.trigger("Door.S");
    assert_eq!(site.lamps(), ["Right 0", "Door 1"]);
    site.trigger("Door.R");
    site.finish();
    assert_eq!(site.lamps(), ["Door 0"]);
    site.trigger("Reset.EI");
    assert_eq!(site.lamps(), ["Right 1"]);
}

const STEPS: &str = "system\nuse One: E_SPLIT, Full: E_SPLIT, Two: E_SPLIT, Three: E_SPLIT
map One > A.R, Full > B.R, Two > C.R, Three > A.R\n\nmanifest
[[goal]]\nname = 'cycle'\norder = ['One.EO1', 'Full.EO1', 'Two.EO1', 'Three.EO1']";
const CYCLE: &str = "contract Cycle\nstep of cycle holds One.EO1\nstep of cycle awaits Full.EO1
step of cycle holds Two.EO1\nstep of cycle holds Three.EO1";

#[test]
fn steps_come_in_their_order_whatever_the_links_do_and_only_a_restart_repeats_any() {
    let names = ["One", "Full", "Two", "Three"];
    for seed in 0..20 {
        let (mut site, mut rng) = (started([STEPS; 2], CYCLE), fastrand::Rng::with_seed(seed));
        let (mut due, mut may_repeat, mut steps) = (0, false, 0);
        for round in 0..3000 {
            match rng.u8(..100) {
                // The sensor answers the first step, and nothing else.
                0..30 => {
                    let step = rng.usize(..4);
                    (step != 1 || due == 1 && !may_repeat).then(|| site.trigger(&format!("{}.EI", names[step])));
                }
                30..35 => site.pass(100, |_, _| true),
                35 => site.link(rng.usize(..6)).into_iter().for_each(|link| link.cut()),
                36 if seed % 2 == 1 && round % 8 == 0 && due != 1 && due != 2 => {
                    site.restart("C");
                    may_repeat = true;
                }
                _ => _ = site.deliver(rng.usize(..6)),
            }
            for event in site.world.events.drain(..) {
                let Some(step) = names.iter().position(|name| event.port == format!("{name}.EO1")) else { continue };
                assert!(step == due || may_repeat && step == 2, "seed {seed}: {} is out of turn", event.port);
                (due, may_repeat, steps) = ((step + 1) % 4, false, steps + 1);
            }
        }
        assert!(steps > 20, "seed {seed} has only {steps} steps");
    }
}

#[test]
fn an_order_raises_no_alarm_because_a_device_has_restarted() {
    let mut site = started([STEPS; 2], "");
    let take = |site: &mut Site, steps: &[&str]| {
        for step in steps {
            site.trigger(&format!("{step}.EI"));
            site.pass(300, |_, _| false);
        }
    };
    take(&mut site, &["One", "Full"]);
    site.restart("B");
    site.pass(500, |_, _| false);
    take(&mut site, &["Two", "Three", "One"]);
    assert!(site.world.alarms.is_empty());
    take(&mut site, &["Three"]);
    assert_eq!(site.world.alarms, ["cycle"]);
}

/// Takes steps while B is not heard, restarts B, and takes the step that is due.
#[track_caller]
fn assert_no_alarm_after_unheard(mut site: Site, steps: &[&str]) {
    for step in steps {
        site.trigger(&format!("{step}.EI"));
        site.pass(300, |from, _| from == "B");
    }
    site.restart("B");
    site.pass(500, |_, _| false);
    site.trigger("Three.EI");
    site.pass(500, |_, _| false);
    assert_eq!((site.verdict(), site.world.alarms.len()), (Some(false), 0));
}

#[test]
fn steps_that_a_device_took_unheard_before_its_restart_raise_no_alarm() {
    assert_no_alarm_after_unheard(started([STEPS; 2], ""), &["One", "Full", "Two", "Three", "One", "Full", "Two"]);
}

#[test]
fn nor_do_those_of_a_life_that_a_restarted_monitor_has_never_heard() {
    let mut site = started([STEPS; 2], "");
    site.trigger("One.EI");
    site.world.links.values_mut().for_each(|link| link.acknowledge());
    site.restart("A");
    assert_no_alarm_after_unheard(site, &["Full", "Two", "Three", "One", "Full", "Two"]);
}
