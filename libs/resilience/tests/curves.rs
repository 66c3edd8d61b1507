//! Curves keep their loss whatever is done to them, and an incident's share adds up.

use fastrand::Rng;
use waterbear_resilience::{Class, Curve, Meter, Milestones, Pace, Recording, Restart, assess};

const SECOND: u64 = 1_000_000;
const ALL: std::ops::Range<u64> = 0..u64::MAX;

fn random_curve(rng: &mut Rng) -> Curve {
    let mut time = rng.u64(1..SECOND);
    let points: Vec<(u64, f64)> = (0..rng.usize(1..300))
        .map(|_| {
            time += rng.u64(..[1, 1000, 3 * SECOND][time as usize % 3]) + 1;
            (time, [0.0, 1.0, 1.0, rng.f64()][rng.usize(..4)])
        })
        .collect();
    Curve::new(points, time + rng.u64(..SECOND))
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-6, "{found} is not {expected}");
}

#[test]
fn merging_points_and_cutting_curves_keeps_the_loss() {
    for mut rng in (0..500).map(Rng::with_seed) {
        let curve = random_curve(&mut rng);
        let (loss, cut, mut compacted) = (curve.loss(ALL), rng.u64(..curve.span().end), curve.clone());
        (0..20).for_each(|_| compacted.compact(16));
        assert!(compacted.points().len() <= 16 && curve.coarse(16).points().len() <= 17);
        let mut joined = curve.slice(0..cut);
        joined.append(&curve.slice(cut / 2..u64::MAX));
        for other in [compacted, curve.coarse(16), joined, Curve::combine(&[&curve], |levels| levels[0].unwrap())] {
            assert_close(other.loss(ALL), loss);
        }
    }
}

#[test]
fn an_incident_gets_exactly_the_loss_in_its_window_however_its_clocks_disagree() {
    for mut rng in (0..2000).map(Rng::with_seed) {
        let (curve, pace) = (random_curve(&mut rng), Pace { period: rng.u64(..SECOND) });
        let mut time = || Some(rng.u64(..curve.span().end + SECOND)).filter(|_| rng.u8(..4) > 0);
        let [detected, reported, floor] = [(); 3].map(|()| time().unwrap_or(0));
        let milestones =
            Milestones { detected, reported, analysed: time(), decided: time(), fixed: time(), ended: time() };
        let episode = assess(&curve, &milestones, (floor, time()), pace, Restart::default());
        assert!(episode.window.start >= floor && episode.losses.iter().all(|loss| *loss >= 0.0));
        assert_close(episode.loss(), curve.loss(episode.window));
    }
}

#[test]
fn a_loss_is_split_where_the_phases_end() {
    let curve = Curve::new(
        [(0, 1.0), (2 * SECOND, 0.0), (3 * SECOND, 1.0), (10 * SECOND, 0.5), (20 * SECOND, 1.0)],
        22 * SECOND,
    );
    let at = |seconds| Some(seconds * SECOND);
    let milestones = Milestones {
        detected: 11 * SECOND,
        reported: 12 * SECOND,
        analysed: at(13),
        decided: at(16),
        fixed: at(17),
        ended: at(17),
    };
    let restart = Restart { downtime: 5 * SECOND, ramp: 2 * SECOND };
    let episode = assess(&curve, &milestones, (0, None), Pace::default(), restart);
    assert_eq!((episode.losses, episode.class, episode.closed), ([1.0, 0.5, 1.5, 2.0], Some(Class::Recovery), true));
    assert_close(episode.restart_loss, 3.0 + 0.75 + 5.0 + 1.0);
    assert!(!assess(&curve.slice(0..20 * SECOND + 1), &milestones, (0, None), Pace::default(), restart).closed);
    let overtaken = assess(&curve, &milestones, (0, at(12)), Pace::default(), restart);
    assert_eq!((overtaken.loss(), overtaken.restart_loss, overtaken.class), (1.0, 1.0, None));
}

#[test]
fn parts_that_are_slightly_late_do_not_keep_an_incident_open() {
    let mut meter = Meter::new(0, Some(SECOND));
    (1..100).filter(|part| *part != 50).for_each(|part| meter.count(part * (SECOND + 1000), SECOND, 0));
    let (detected, ended) = (50 * SECOND + SECOND / 2, Some(51 * SECOND));
    let milestones = Milestones { detected, reported: detected, ended, ..Milestones::default() };
    let episode =
        assess(&meter.read(0, 100 * SECOND), &milestones, (0, None), Pace { period: SECOND }, Restart::default());
    assert!(episode.recovered);
    assert_close(episode.loss(), 1.002);
}

#[test]
fn a_rate_loses_the_time_that_its_parts_are_late() {
    let loss = |parts: &[u64], slack: u64, end: u64| {
        let mut meter = Meter::new(0, Some(10 * SECOND));
        parts.iter().for_each(|time| meter.count(time * SECOND, 10 * SECOND, slack * SECOND));
        meter.read(0, end * SECOND).loss(ALL)
    };
    assert_eq!(loss(&[10, 20, 30], 0, 35), 0.0);
    assert_eq!(loss(&[10, 20, 40, 50], 0, 50), 10.0, "one part is missing");
    assert_eq!(loss(&[10, 20], 0, 100), 70.0, "production never recovers");
    assert_eq!(loss(&[10, 30, 32, 34], 30, 34), 10.0, "catching up does not undo a loss");
    assert_eq!([0, 8].map(|slack| loss(&[2, 20, 22, 40], slack, 40)), [16.0, 0.0], "slack evens bunches out");
}

#[test]
fn figures_are_weighted_and_a_silent_device_counts_as_lost_until_it_tells_otherwise() {
    let (mut recording, full) = (Recording::default(), |from, to| Curve::new([(from * SECOND, 1.0)], to * SECOND));
    recording.follow([("a", 3.0), ("b", 1.0)]);
    recording.tracks[0].absorb(&full(1, 9));
    let (loss, mut unheard) = (|recording: &Recording| recording.quality(0..9 * SECOND).loss(ALL), recording.clone());
    assert_eq!(loss(&unheard), 0.0, "a figure that nobody measures does not count");
    unheard.tracks[1].miss(8 * SECOND);
    assert_eq!(loss(&unheard), 0.25);
    recording.tracks[1].absorb(&full(1, 5));
    let mut stepped = recording.clone();
    stepped.tracks[1].absorb(&full(7, 9));
    assert_eq!(loss(&stepped), 0.0, "a clock has jumped");
    recording.tracks[1].miss(6 * SECOND);
    assert_eq!(loss(&recording), 1.0);
    let mut restarted = recording.clone();
    recording.tracks[1].absorb(&full(5, 9));
    restarted.tracks[1].absorb(&full(7, 9));
    assert_eq!([loss(&recording), loss(&restarted)], [0.0, 0.5]);
}
