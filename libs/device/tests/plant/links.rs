//! Connections between devices.

use waterbear_device::LINK_EVENTS;
use waterbear_sketch::migration;

use crate::site::Site;

const PLANT: &str = "system\nuse Count: E_CTU, Seen: UINT2UINT, Sampled: UINT2UINT, Back: E_CTU
wire Count.CUO > Seen.REQ, Seen.CNF > Back.CU\ndata Count.CV > Seen.IN, Count.CV > Sampled.IN
map Count > A.R, Back > A.R, Seen > B.R, Sampled > C.R";

fn site() -> Site {
    Site::new(&migration([PLANT; 2], "", ""), "", true)
}

fn seen(site: &Site) -> Vec<i64> {
    site.world.events.iter().filter(|event| event.port == "Seen.CNF").map(|event| event.data[0]).collect()
}

#[test]
fn a_value_arrives_with_its_event_and_also_where_only_data_is_connected() {
    let mut site = site();
    (0..3).for_each(|_| _ = site.trigger("Count.CU"));
    site.flush();
    site.trigger("Sampled.REQ");
    assert_eq!((seen(&site), site.read("Sampled.OUT")), (vec![1, 2, 3], "3".to_owned()));
}

#[test]
fn a_trigger_is_answered_only_when_its_chain_has_come_back() {
    let mut site = site();
    let chain = site.trigger("Count.CU").unwrap();
    for position in 0..100 {
        assert!(site.world.ended.is_empty() || site.read("Back.CV") == "1");
        site.deliver(position);
    }
    assert_eq!(site.world.ended, [chain]);
}

#[test]
fn what_is_sent_again_after_a_break_arrives_once() {
    let mut site = site();
    (0..5).for_each(|_| _ = site.trigger("Count.CU"));
    for delivered in [2, 1, 4] {
        (0..delivered).for_each(|_| _ = site.deliver(0));
        site.link(0).unwrap().cut();
    }
    site.flush();
    assert_eq!(seen(&site), [1, 2, 3, 4, 5]);
}

#[test]
fn a_link_that_is_full_reports_each_event_that_it_drops() {
    let sketch = "system\nuse Near: E_SPLIT, Far: E_SPLIT\nwire Near.EO1 > Far.EI\nmap Near > A.R, Far > B.R";
    let mut site = Site::new(&migration([sketch; 2], "", ""), "", false);
    let event = waterbear_sketch::stimulus(&site.migration.old, "Near.EI");
    (0..LINK_EVENTS + 2).for_each(|_| assert!(site.on("A", 0, |device, world| device.trigger(&event, 0, world))));
    assert_eq!(
        site.world.faults,
        ["App.Near.EO1 to B: the link to another device is full, so its event was dropped"; 2]
    );
    assert_eq!(site.devices["A"].0.events_lost(), 2);

    site.deliver(0);
    site.link(0).unwrap().acknowledge();
    site.trigger("Near.EI");
    assert_eq!(site.world.faults.len(), 2, "an acknowledgement makes room");
}
