//! Each form of a goal with time or values, on random inputs. The fix that is generated for it runs in the engine, and a
//! direct reading of the goal judges what reaches the receivers.

use proptest::prelude::*;
use waterbear_engine::{Fault, Machine, Observer, Progress, Sent, Time};
use waterbear_generate::{Depth, Situation, enforcers};
use waterbear_plant::Plant;
use waterbear_sketch::{configure, plant, seeded, start, stimulus};

/// The commands A, B and C, the sensor S, the number N, and the event Reset.
const NAMES: [&str; 6] = ["A", "B", "C", "S", "N", "Reset"];
const A: usize = 0;
const S: usize = 3;
const N: usize = 4;
const RESET: usize = 5;
const MILLISECOND: u64 = 1_000_000;
const LENGTH: u64 = 400;

/// What has reached the receivers: the millisecond, the source and the value.
type History = Vec<(u64, usize, i64)>;

/// Times are in milliseconds.
#[derive(Clone, Debug)]
enum Form {
    /// A is never on together with S, or for longer than this.
    Never(Option<u64>),
    /// A is off, or else on, within this time of S's rise.
    Response {
        on: bool,
        within: u64,
    },
    Exclusive {
        limit: usize,
        gap: u64,
    },
    Switch {
        needs: bool,
        min_off: u64,
        min_on: u64,
        starts: Option<(usize, u64)>,
    },
    Number {
        ty: &'static str,
        range: Option<[i64; 2]>,
        change: Option<(i64, u64)>,
    },
}

fn value(history: &[(u64, usize, i64)], source: usize) -> i64 {
    history.iter().rfind(|entry| entry.1 == source).map_or(0, |entry| entry.2)
}

/// The value at the end of a millisecond, which may lie before the start.
fn value_at(history: &History, source: usize, time: Option<u64>) -> i64 {
    value(&history[..history.partition_point(|entry| Some(entry.0) <= time)], source)
}

/// The times at which a source has changed to a value.
fn changes(history: &[(u64, usize, i64)], source: usize, to: i64) -> Vec<u64> {
    let is_change =
        |at: &usize| history[*at].1 == source && history[*at].2 == to && value(&history[..*at], source) != to;
    (0..history.len()).filter(is_change).map(|at| history[at].0).collect()
}

impl Form {
    fn keys(&self) -> String {
        match *self {
            Form::Never(None) => "never = 'A.OUT AND S.OUT'".to_owned(),
            Form::Never(Some(time)) => format!("never = 'A.OUT AND S.OUT'\nfor = '{time}ms'"),
            Form::Response { on, within } => {
                format!("when = 'S.OUT'\nthen = '{}A.OUT'\nwithin = '{within}ms'", if on { "" } else { "NOT " })
            }
            Form::Exclusive { limit, gap } => {
                format!("exclusive = ['A.OUT', 'B.OUT', 'C.OUT']\nlimit = {limit}\ngap = '{gap}ms'")
            }
            Form::Switch { needs, min_off, min_on, starts } => format!(
                "signal = 'A.OUT'\nmin_off = '{min_off}ms'\nmin_on = '{min_on}ms'\n{}{}",
                if needs { "needs = 'S.OUT'\n" } else { "" },
                starts.map(|(most, per)| format!("max_starts = {most}\nper = '{per}ms'")).unwrap_or_default()
            ),
            Form::Number { range, change, .. } => format!(
                "signal = 'N.OUT'\n{}{}",
                range.map(|range| format!("range = {range:?}\n")).unwrap_or_default(),
                change.map(|(most, per)| format!("max_change = {most}\nper = '{per}ms'")).unwrap_or_default()
            ),
        }
    }

    /// Whether this value may follow the history at this time, as far as the goal judges a single event.
    fn allows(&self, before: &[(u64, usize, i64)], (now, source, new): (u64, usize, i64)) -> bool {
        let (old, is_recent) =
            (value(before, source), |times: Vec<u64>, span: u64| times.last().is_some_and(|last| now - last < span));
        match *self {
            Form::Never(None) => {
                [A, S].into_iter().any(|other| if other == source { new } else { value(before, other) } == 0)
            }
            Form::Exclusive { limit, gap } if source < S && new > old => {
                let keeps_place = |other: &usize| {
                    *other != source && (value(before, *other) == 1 || is_recent(changes(before, *other, 0), gap))
                };
                (0..S).filter(keeps_place).count() < limit
            }
            Form::Switch { needs, min_off, starts, .. } if source == A && new > old => {
                let has_start_left =
                    |(most, per)| changes(before, A, 1).iter().filter(|start| now - **start < per).count() < most;
                (!needs || value(before, S) == 1)
                    && !is_recent(changes(before, A, 0), min_off)
                    && starts.is_none_or(has_start_left)
            }
            Form::Switch { min_on, .. } if source == A && new < old => !is_recent(changes(before, A, 1), min_on),
            Form::Number { range: Some([least, greatest]), .. } if source == N => (least..=greatest).contains(&new),
            _ => true,
        }
    }

    /// When the plant's time is up, if it is waiting for A to change.
    fn deadline(&self, history: &[(u64, usize, i64)]) -> Option<u64> {
        let mut since = None;
        for (at, &(time, source, new)) in history.iter().enumerate() {
            let [a, s] = [A, S].map(|source| value(&history[..=at], source) == 1);
            since = match *self {
                Form::Never(Some(_)) => since.or(Some(time)).filter(|_| a && s),
                Form::Response { on, .. } => {
                    let rises = source == S && new > value(&history[..at], S);
                    since.or(rises.then_some(time)).filter(|_| a != on)
                }
                _ => None,
            };
        }
        let (Form::Never(Some(time)) | Form::Response { within: time, .. }) = self else { return None };
        Some(since? + time)
    }
}

#[derive(Default)]
struct Receivers {
    history: History,
    complaints: Vec<String>,
}

impl Observer for Receivers {
    fn sent(&mut self, event: &Sent) {
        let name = event.name();
        let Some(source) = NAMES.iter().position(|known| name.split('.').nth(1) == Some(known)) else { return };
        let value = event.data().next().map_or(0, |(_, value)| match value.ty.elementary() {
            Some(ty) if ty.is_real() => {
                Some(f64::from_bits(value.words[0])).filter(|real| real.fract() == 0.0).unwrap() as i64
            }
            _ => value.words[0] as i64,
        });
        self.history.push((event.time.0 / MILLISECOND, source, value));
    }

    fn fault(&mut self, fault: Fault) {
        self.complaints.push(fault.to_string());
    }

    fn goal(&mut self, time: Time, _: &str, violated: bool) {
        self.complaints.extend(violated.then(|| format!("violated at {time}")));
    }
}

struct Bench {
    plant: Plant,
    machine: Machine,
    receivers: Receivers,
    /// What the sources have sent.
    wanted: History,
}

impl Bench {
    fn new(form: &Form, release: bool, fixed: bool, native: bool) -> Bench {
        let ty = if let Form::Number { ty, .. } = form { ty } else { "INT" };
        let plant = plant(&format!(
            "system\nuse A: BOOL2BOOL, B: BOOL2BOOL, C: BOOL2BOOL, S: BOOL2BOOL, N: {ty}2{ty}, Reset: E_MERGE
manifest\n[[goal]]\nname = 'g'\n{}\n{}\n[adaptation]\ncontrollable = ['A.CNF', 'B.CNF', 'C.CNF', 'N.CNF']",
            form.keys(),
            if release { "release = 'Reset.EO'" } else { "" }
        ));
        let situation = Situation { plant: &plant, contracts: &[], present: None, excluded: &[] };
        let contract =
            if fixed { enforcers(&situation, "g", Depth::Quick).unwrap().remove(0).text } else { String::new() };
        let mut configuration = configure(&plant, &contract);
        if native {
            configuration = configuration.accelerated();
        }
        Bench { machine: start(&configuration), plant, receivers: Receivers::default(), wanted: Vec::new() }
    }

    fn wait(&mut self, until: u64) {
        while self.machine.advance(Time(until), &mut self.receivers) == Progress::Busy {
            self.machine.run(100_000, &mut self.receivers);
        }
    }

    /// Goes through one millisecond, in which these inputs come.
    fn tick(&mut self, now: u64, inputs: &History) {
        self.wait(now * MILLISECOND);
        for &(_, source, value) in inputs.iter().filter(|input| input.0 == now) {
            let line = match source {
                RESET => "Reset.EI1".to_owned(),
                N => format!("N.REQ IN={value}"),
                _ => format!("{}.REQ IN={}", NAMES[source], value == 1),
            };
            self.wanted.push((now, source, value));
            self.machine.stimulate(&stimulus(&self.plant, &line), &mut self.receivers);
            self.machine.run(100_000, &mut self.receivers);
            self.wait(now * MILLISECOND);
        }
        self.wait(now * MILLISECOND + 1);
    }
}

/// Whether the goal is violated in this millisecond. `first` is the position of its first event.
fn is_violated(form: &Form, history: &History, first: usize, now: u64) -> bool {
    let is_too_fast =
        |(most, per): (i64, u64)| (value(history, N) - value_at(history, N, now.checked_sub(per))).abs() > most;
    (first..history.len()).any(|at| !form.allows(&history[..at], history[at]))
        || form.deadline(history).is_some_and(|deadline| deadline <= now)
        || matches!(*form, Form::Number { change: Some(change), .. } if is_too_fast(change))
}

/// What the number is to be at the end of a millisecond: as near to the wanted value as all those of the last period allow.
fn expected_number(form: &Form, bench: &Bench, now: u64) -> i64 {
    let (Form::Number { range, change, .. }, history) = (form, &bench.receivers.history) else {
        return value(&bench.wanted, N);
    };
    let wanted =
        range.map_or(value(&bench.wanted, N), |[least, greatest]| value(&bench.wanted, N).clamp(least, greatest));
    let Some((most, per)) = *change else { return wanted };
    let window = history.iter().filter(|entry| entry.1 == N && entry.0 + per > now).map(|entry| entry.2);
    let window = Vec::from_iter(window.chain([value_at(history, N, now.checked_sub(per))]));
    wanted.clamp(window.iter().max().unwrap() - most, window.iter().min().unwrap() + most)
}

fn check(form: &Form, inputs: &History, native: bool) -> Result<(), TestCaseError> {
    let (mut bench, mut overruled) = (Bench::new(form, false, true, native), None);
    for now in 0..LENGTH {
        let (first, earlier_inputs) = (bench.receivers.history.len(), bench.wanted.len());
        bench.tick(now, inputs);
        let (history, wanted) = (&bench.receivers.history, &bench.wanted);
        prop_assert!(!is_violated(form, history, first, now), "violated at {now}: {history:?}");
        for (at, &(_, source, new)) in history.iter().enumerate().skip(first).filter(|(_, entry)| entry.1 < S) {
            let is_wanted = (earlier_inputs..=wanted.len()).any(|known| value(&wanted[..known], source) == new);
            let is_time_up = form.deadline(&history[..at]) == Some(now);
            let makes_room = matches!(form, Form::Never(None)) && history.get(at + 1) == Some(&(now, S, 1));
            prop_assert!(is_wanted || source == A && (is_time_up || makes_room), "stale at {now}: {history:?}");
            overruled = if is_time_up { Some((wanted.len(), value(history, S))) } else { overruled };
        }
        // A command stays overruled while its cause lasts. If that was over, it does until its source sends it again.
        let is_overruled = overruled.is_some_and(|(known, cause)| match cause {
            1 => wanted[known..].iter().all(|input| (input.1, input.2) != (S, 0)),
            _ => wanted[known..].iter().all(|input| input.1 != A),
        });
        for source in (0..S).filter(|source| value(history, *source) != value(wanted, *source)) {
            let may_wait = !form.allows(history, (now, source, value(wanted, source))) || source == A && is_overruled;
            prop_assert!(may_wait, "{} is still held at {now}: {history:?}", NAMES[source]);
        }
        prop_assert_eq!(value(history, N), expected_number(form, &bench, now), "at {}: {:?}", now, history);
    }
    prop_assert_eq!(bench.receivers.complaints, Vec::<String>::new());
    Ok(())
}

/// Without a fix, the monitor's first alarm comes in the millisecond of the first violation.
fn check_monitor(form: &Form, inputs: &History) -> Result<(), TestCaseError> {
    let mut bench = Bench::new(form, false, false, false);
    for now in 0..LENGTH {
        let first = bench.receivers.history.len();
        bench.tick(now, inputs);
        let is_violated = is_violated(form, &bench.receivers.history, first, now);
        prop_assert_eq!(
            !bench.receivers.complaints.is_empty(),
            is_violated,
            "at {}: {:?}",
            now,
            bench.receivers.history
        );
        if is_violated {
            break;
        }
    }
    Ok(())
}

/// At most one input in a millisecond. They come on a grid, so that many fall on a deadline.
fn inputs(sources: &'static [usize]) -> impl Strategy<Value = History> {
    let input = (prop::sample::select(sources), any::<bool>(), -40..120i64);
    prop::collection::btree_map(0..LENGTH / 5, input, 5..45).prop_map(|inputs| {
        let entry = |(slot, (source, on, number))| (5 * slot, source, if source == N { number } else { i64::from(on) });
        inputs.into_iter().map(entry).collect()
    })
}

fn time() -> impl Strategy<Value = u64> {
    prop_oneof![Just(0), 1..60u64, (1..12u64).prop_map(|slots| 5 * slots)]
}

fn cases() -> impl Strategy<Value = (Form, History)> {
    let period = || time().prop_map(|time| time + 5);
    let switch = (any::<bool>(), time(), time(), prop::option::of((1..4usize, period().prop_map(|time| 3 * time))))
        .prop_map(|(needs, min_off, min_on, starts)| Form::Switch {
            needs: needs || min_off + min_on == 0,
            min_off,
            min_on,
            starts,
        });
    // An unsigned number gets neither a negative limit nor a negative value.
    let numbers = move |ty: &'static str, sign: fn(i64) -> i64| {
        let range = move || (-20..=0i64, 0..90i64).prop_map(move |(least, greatest)| [sign(least), greatest]);
        let form = prop_oneof![
            range().prop_map(move |range| Form::Number { ty, range: Some(range), change: None }),
            (prop::option::of(range()), 1..30i64, period()).prop_map(move |(range, most, per)| Form::Number {
                ty,
                range,
                change: Some((most, per))
            }),
        ];
        let fitted = move |(time, source, value)| (time, source, sign(value));
        (form, inputs(&[N]).prop_map(move |inputs| inputs.into_iter().map(fitted).collect()))
    };
    let signed = prop::sample::select(&["SINT", "INT", "LINT", "REAL", "LREAL"][..]);
    let unsigned = prop::sample::select(&["USINT", "UDINT", "WORD"][..]);
    prop_oneof![
        (prop::option::weighted(0.8, time()).prop_map(Form::Never), inputs(&[A, S])),
        ((any::<bool>(), time()).prop_map(|(on, within)| Form::Response { on, within }), inputs(&[A, S])),
        ((1..3usize, time()).prop_map(|(limit, gap)| Form::Exclusive { limit, gap }), inputs(&[0, 1, 2])),
        (switch, inputs(&[A, A, S])),
        signed.prop_flat_map(move |ty| numbers(ty, |value| value)),
        unsigned.prop_flat_map(move |ty| numbers(ty, |value| value.max(0))),
    ]
}

fn count() -> u32 {
    std::env::var("WATERBEAR_CASES").map_or(300, |count| count.parse().unwrap())
}

proptest! {
    #![proptest_config(seeded(count()))]

    #[test]
    fn a_fix_never_violates_is_never_stale_and_releases_at_the_first_allowed_instant((form, inputs) in cases(), native in prop::bool::weighted(0.2)) {
        check(&form, &inputs, native)?;
    }

    #[test]
    fn a_monitor_raises_its_alarm_at_the_first_violation((form, inputs) in cases()) {
        check_monitor(&form, &inputs)?;
    }

    /// Every start comes at the moment of its source's command, or else of a reset.
    #[test]
    fn with_a_release_nothing_starts_by_itself(
        form in prop_oneof![
            prop::option::of(time()).prop_map(Form::Never),
            time().prop_map(|within| Form::Response { on: false, within }),
            time().prop_map(|gap| Form::Exclusive { limit: 1, gap }),
            time().prop_map(|min_off| Form::Switch { needs: true, min_off, min_on: 0, starts: None }),
        ],
        inputs in inputs(&[A, A, 1, S, RESET]),
    ) {
        let mut bench = Bench::new(&form, true, true, false);
        (0..LENGTH).for_each(|now| bench.tick(now, &inputs));
        for start in changes(&bench.receivers.history, A, 1) {
            let is_cause = |input: &(u64, usize, i64)| input.0 == start && (input.1 == RESET || (input.1, input.2) == (A, 1));
            prop_assert!(inputs.iter().any(is_cause), "A starts at {start}: {:?}", bench.receivers.history);
        }
        prop_assert_eq!(&bench.receivers.complaints, &Vec::<String>::new());
        // Once all is clear, a reset and the source's command are enough.
        let clear = vec![(LENGTH, 1, 0), (LENGTH + 1, S, matches!(form, Form::Switch { .. }).into()), (LENGTH + 2, A, 1), (LENGTH + 100, RESET, 0)];
        (LENGTH..=LENGTH + 100).for_each(|now| bench.tick(now, &clear));
        prop_assert_eq!(value(&bench.receivers.history, A), 1, "{:?}", bench.receivers.history);
    }
}
