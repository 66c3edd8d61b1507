//! The types of a line's blocks. Their names say how many ports they have.

use waterbear_model::BlockType;
use waterbear_st::Type;

use crate::line::{MAX_PORTS, MAX_STAGES};

const STATION: &str = "LINE_STATION_";
const FEEDER: &str = "LINE_FEEDER_";
/// The workpieces that can wait at a station or a link.
const BUFFER: usize = 256;

pub(crate) fn station_type([inputs, outputs, tools, stages]: [usize; 4]) -> String {
    format!("{STATION}{inputs}_{outputs}_{tools}_{stages}")
}

pub(crate) fn is_station(ty: &str) -> bool {
    ty.starts_with(STATION)
}

pub(crate) fn feeder_type(products: usize) -> String {
    format!("{FEEDER}{products}")
}

/// The built-in type of an upper-case name, which is one of the engine's or one of a line's.
pub fn built_in(name: &str, configured: Option<&Type>) -> Option<BlockType> {
    let numbers = |prefix| {
        name.strip_prefix(prefix)?.split('_').map(|number| number.parse().ok()).collect::<Option<Vec<usize>>>()
    };
    let text = match (numbers(STATION).as_deref(), numbers(FEEDER).as_deref()) {
        (Some(&[inputs @ ..=MAX_PORTS, outputs @ ..=MAX_PORTS, tools @ ..=MAX_PORTS, stages @ 1..=MAX_STAGES]), _) => {
            station(inputs, outputs, tools, stages)
        }
        (_, Some(&[products @ 1..=MAX_STAGES])) => feeder(products),
        _ => return waterbear_engine::built_in(name, configured),
    };
    BlockType::from_notation(name, &text)
}

/// Sets `Way` to one of `count` choices, whose weights are in `table` from `row` on, or to -1 if all are 0. Each gets its
/// part of the turns, as evenly spread as can be.
fn choose(table: &str, row: &str, count: usize) -> String {
    format!(
        "Way := -1; Total := 0;
    FOR Choice := 0 TO {count} - 1 DO Cell := {row} + Choice;
    IF {table}[Cell] > 0 THEN Credit[Cell] := Credit[Cell] + {table}[Cell]; Total := Total + {table}[Cell];
    IF Way < 0 THEN Way := Choice; ELSIF Credit[Cell] > Credit[{row} + Way] THEN Way := Choice; END_IF;
    ELSE Credit[Cell] := 0; END_IF; END_FOR;
    IF Way >= 0 THEN Credit[{row} + Way] := Credit[{row} + Way] - Total; END_IF;"
    )
}

const COUNTERS: &str = "Way: DINT, Total: DINT, Choice: DINT, Cell: DINT";

fn feeder(products: usize) -> String {
    let (array, choice) = (format!("ARRAY[0..{}] OF", products - 1), choose("SHARES", "0", products));
    format!(
        "in REQ(SHARES FIRST); SHARES: {array} UINT, FIRST: {array} DINT
out OUT(OutStage OutPiece); OutStage: DINT, OutPiece: UDINT
var Credit: {array} DINT, {COUNTERS}
on REQ => OUT | {choice} OutStage := FIRST[Way]; OutPiece := OutPiece + 1;"
    )
}

/// `text` for each number from 1 to `count`, which stands in place of `#`.
fn each(count: usize, text: &str) -> String {
    (1..=count).map(|at| text.replace('#', &at.to_string())).collect()
}

/// It deals with one workpiece at a time. `TOOL` has -1 for a stage that is finished, and 0 for work that is only timed.
fn station(inputs: usize, outputs: usize, tools: usize, stages: usize) -> String {
    let array = |length: usize| format!("ARRAY[0..{}] OF", length - 1);
    let (by_stage, by_way, queue) = (array(stages), array(stages * (outputs + 1)), array(BUFFER));
    let (arrivals, arriving) = (each(inputs, "IN#(Stage# Piece#), "), each(inputs, "Stage#: DINT, Piece#: UDINT, "));
    let (departures, starts) = (each(outputs, "OUT#(OutStage# OutPiece#), "), each(tools, "START#(Stage Piece), "));
    // Each link has data of its own, since a shared value would travel on all of them.
    let leaving = each(outputs, "OutStage#: DINT, OutPiece#: UDINT, ");
    let (dones, chart) = (each(tools, ", DONE#"), station_chart(inputs, outputs, tools));
    format!(
        "in {arrivals}ELAPSED(PLAN WORK TOOL HANDLING){dones}; {arriving}PLAN: {by_way} UINT, WORK: {by_stage} TIME,
    TOOL: {by_stage} INT, HANDLING: TIME
out {departures}{starts}WAIT(DT), GOOD(GoodPiece Finished), SCRAP(ScrapPiece Scrapped); {leaving}
    Stage: DINT, Piece: UDINT, DT: TIME, GoodPiece: UDINT, Finished: UDINT, ScrapPiece: UDINT,
    Scrapped: UDINT
var Stages: {queue} DINT, Pieces: {queue} UDINT, Head: DINT, Waiting: DINT, Phase: SINT, Credit: {by_way} DINT,
    {COUNTERS}
{chart}"
    )
}

fn station_chart(inputs: usize, outputs: usize, tools: usize) -> String {
    let [idle, choosing, chosen, working, tooling, handling] = [0, 1, 2, 3, 4, 5];
    let (scrap, worked) = ("Scrapped := Scrapped + 1;", format!("Stage := Stage + 1; Phase := {choosing};"));
    let arrivals = format!(
        "on IN#[Waiting = {BUFFER}] => SCRAP | ScrapPiece := Piece#; {scrap}
on IN# => | Cell := (Head + Waiting) MOD {BUFFER}; Stages[Cell] := Stage#; Pieces[Cell] := Piece#; Waiting := Waiting + 1;
"
    );
    let departures = format!(
        "on ELAPSED[Phase = {handling} AND Way = #] => OUT# | OutStage# := Stage; OutPiece# := Piece; Phase := {idle};\n"
    );
    let work = format!(
        "on DONE#[Phase = {tooling} AND TOOL[Stage] = #] => | {worked}
on [Phase = {chosen} AND Way = 0 AND TOOL[Stage] = #] => START# | Phase := {tooling};
"
    );
    let choice = choose("PLAN", &format!("Stage * {}", outputs + 1), outputs + 1);
    each(inputs, &arrivals)
        + &each(outputs, &departures)
        + &each(tools, &work)
        + &format!(
            "on ELAPSED[Phase = {working}] => | {worked}
on [Phase = {idle} AND Waiting > 0] => | Stage := Stages[Head]; Piece := Pieces[Head]; Head := (Head + 1) MOD {BUFFER};
    Waiting := Waiting - 1; Phase := {choosing};
on [Phase = {choosing}] => | {choice} Phase := {chosen};
on [Phase = {chosen} AND Way < 0] => SCRAP | ScrapPiece := Piece; {scrap} Phase := {idle};
on [Phase = {chosen} AND Way > 0] => WAIT | DT := HANDLING; Phase := {handling};
on [Phase = {chosen} AND TOOL[Stage] = 0] => WAIT | DT := WORK[Stage]; Phase := {working};
on [Phase = {chosen}] => GOOD | GoodPiece := Piece; Finished := Finished + 1; Phase := {idle};"
        )
}
