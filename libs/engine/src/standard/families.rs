//! Built-in types that follow from their names. Each rule gives a type in the notation of `blocks.txt`.

use waterbear_st::{Elementary, StructType, Type};

const FUNCTIONS: &str = include_str!("functions.txt");
/// The most ports of one kind that a name can ask for.
const MAX_ARITY: usize = 250;

pub(super) fn describe(name: &str, configured: Option<&Type>) -> Option<String> {
    match (name, configured) {
        ("STRUCT_MUX" | "STRUCT_DEMUX", Some(Type::Struct(structure))) => {
            Some(struct_access(structure, name == "STRUCT_MUX"))
        }
        ("F_MOVE", Some(ty)) => Some(function(&format!("IN: {ty}"), &ty.to_string(), "IN")),
        _ => [listed_function, conversion, counter, numbered, array_access, channel].iter().find_map(|rule| rule(name)),
    }
}

/// The pattern once for each number, with `#` replaced by it.
fn each(numbers: impl IntoIterator<Item = usize>, pattern: &str, separator: &str) -> String {
    numbers.into_iter().map(|number| pattern.replace('#', &number.to_string())).collect::<Vec<_>>().join(separator)
}

fn arity(text: &str) -> Option<usize> {
    text.parse().ok().filter(|count| *count <= MAX_ARITY && !text.starts_with('+'))
}

fn specific(name: &str) -> Option<Type> {
    Type::built_in(name).filter(|ty| !matches!(ty, Type::Generic(_)))
}

/// A block that runs `code` on REQ and confirms. Ports are given as `NAME: TYPE, …`.
fn request(inputs: &str, outputs: &str, code: &str) -> String {
    let names =
        |ports: &str| ports.split(',').filter_map(|port| Some(port.split_once(':')?.0)).collect::<Vec<_>>().join(" ");
    format!("in REQ({}); {inputs}\nout CNF({}); {outputs}\non REQ => CNF | {code}", names(inputs), names(outputs))
}

fn function(inputs: &str, output: &str, value: &str) -> String {
    request(inputs, &format!("OUT: {output}"), &format!("OUT := {value};"))
}

fn listed_function(name: &str) -> Option<String> {
    FUNCTIONS.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        match line.split('|').collect::<Vec<_>>()[..] {
            [names, inputs, output, value] if names.split_whitespace().any(|listed| listed == name) => {
                Some(function(inputs, output, &value.replace('#', &name[2..])))
            }
            _ => None,
        }
    })
}

/// INT2INT, F_INT_TO_REAL, F_TIME_IN_MS_TO_LINT, F_WORD_BCD_TO_UINT and the like.
fn conversion(name: &str) -> Option<String> {
    if let Some((from, to)) =
        name.split_once('2').filter(|(from, to)| specific(from).is_some() && specific(to).is_some())
    {
        return Some(function(
            &format!("IN: {from}"),
            to,
            &if from == to { "IN".to_owned() } else { format!("{from}_TO_{to}(IN)") },
        ));
    }
    let call = name.strip_prefix("F_")?;
    let (from, to) = waterbear_st::conversion_types(call)?;
    Some(function(&format!("IN: {from}"), &to.to_string(), &format!("{call}(IN)")))
}

/// The counters of both standards, for INT or UINT or for the integer type that ends the name.
fn counter(name: &str) -> Option<String> {
    let (kind, suffix) =
        name.match_indices('_').nth(1).map_or((name, None), |(at, _)| (&name[..at], Some(&name[at + 1..])));
    let ty = Elementary::parse(suffix.unwrap_or(if kind == "E_CTUD" { "UINT" } else { "INT" }))
        .filter(|ty| ty.is_integer())?;
    let span = 1i128 << ty.bits();
    let lowest = if ty.is_signed() { -span / 2 } else { 0 };
    let (ty, up, down) = (ty.name(), format!("CV < {}", lowest + span - 1), format!("CV > {lowest}"));
    let (one, both) = (format!("Q: BOOL, CV: {ty}"), format!("QU: BOOL, QD: BOOL, CV: {ty}"));
    let flags = "QU := CV >= PV; QD := CV <= 0;";
    Some(match kind {
        "FB_CTU" => request(
            &format!("CU: BOOL, R: BOOL, PV: {ty}"),
            &one,
            &format!("IF R THEN CV := 0; ELSIF CU AND {up} THEN CV := CV + 1; END_IF; Q := CV >= PV;"),
        ),
        "FB_CTD" => request(
            &format!("CD: BOOL, LD: BOOL, PV: {ty}"),
            &one,
            &format!("IF LD THEN CV := PV; ELSIF CD AND {down} THEN CV := CV - 1; END_IF; Q := CV <= 0;"),
        ),
        "FB_CTUD" => {
            let count = format!(
                "ELSIF CU AND NOT CD AND {up} THEN CV := CV + 1; ELSIF CD AND NOT CU AND {down} THEN CV := CV - 1;"
            );
            request(
                &format!("CU: BOOL, CD: BOOL, R: BOOL, LD: BOOL, PV: {ty}"),
                &both,
                &format!("IF R THEN CV := 0; ELSIF LD THEN CV := PV; {count} END_IF; {flags}"),
            )
        }
        "E_CTUD" => format!(
            "in CU(PV), CD, R, LD(PV); PV: {ty}\nout CO(QU QD CV), RO(QU QD CV), LDO(QU QD CV); {both}
on CU[{up}] => CO | CV := CV + 1; {flags}\non CD[{down}] => CO | CV := CV - 1; {flags}
on R => RO | CV := 0; {flags}\non LD => LDO | CV := PV; {flags}"
        ),
        _ => return None,
    })
}

/// Types whose names end in a number of ports, or in two.
fn numbered(name: &str) -> Option<String> {
    let (stem, count) = name.rsplit_once('_').and_then(|(stem, count)| Some((stem, arity(count)?)))?;
    if let Some((stem, first)) = stem.rsplit_once('_').and_then(|(stem, first)| Some((stem, arity(first)?))) {
        return match stem {
            "CLIENT" | "SERVER" => communication(stem, first, count),
            "F_MUX" if first > 0 && count > 0 => Some(event_multiplexer(first, count)),
            _ => None,
        };
    }
    let all = |pattern: &str| each(1..=count, pattern, ", ");
    let fold =
        |operation: &str, ty: &str| function(&all(&format!("IN#: {ty}")), ty, &format!("{operation}({})", all("IN#")));
    Some(match stem.strip_prefix("F_").unwrap_or(stem) {
        "PUBLISH" | "PUBL" | "SUBSCRIBE" | "SUBL" | "CLIENT" | "SERVER" => communication(stem, count, count)?,
        _ if count < 2 => return None,
        operation @ ("AND" | "OR" | "XOR") => fold(operation, "ANY_BIT"),
        operation @ ("MAX" | "MIN") => fold(operation, "ANY_ELEMENTARY"),
        "ADD" => fold("ADD", "ANY_MAGNITUDE"),
        "MUL" => fold("MUL", "ANY_NUM"),
        "CONCAT" => fold("CONCAT", "ANY_STRING"),
        "APPEND_STRING" => function(&all("IN_#: ANY"), "STRING", &format!("CONCAT({})", all("TO_STRING(IN_#)"))),
        "MUX" => function(&format!("K: ANY_INT, {}", all("IN#: ANY")), "ANY", &format!("MUX(K, {})", all("IN#"))),
        "E_SPLIT" => format!("in EI\nout {}\non EI => {}", all("EO#"), each(1..=count, "EO#", " ")),
        "E_REND" => {
            let reset = each(1..=count, "Seen# := FALSE;", " ");
            let wait = each(1..=count, "on EI# => | Seen# := TRUE;", "\n");
            format!(
                "in {}, R\nout EO\nvar {}\non [{}] => EO | {reset}\n{wait}\non R => | {reset}",
                all("EI#"),
                all("Seen#: BOOL"),
                each(1..=count, "Seen#", " AND ")
            )
        }
        "E_MERGE" => format!("in {}\nout EO\n{}", all("EI#"), each(1..=count, "on EI# => EO", "\n")),
        "E_MUX" => {
            format!("in {}\nout EO(K); K: UINT\n{}", all("EI#"), each(1..=count, "on EI# => EO | K := # - 1;", "\n"))
        }
        "E_DEMUX" => {
            format!("in EI(K); K: UINT\nout {}\n{}", all("EO#"), each(1..=count, "on EI[K = # - 1] => EO#", "\n"))
        }
        "SEL_E" => {
            // Versions of this block count from 0 or from 1.
            let ports = |pattern: &str, separator| each(0..=count, pattern, separator);
            format!(
                "in {}; {}\nout CNF(OUT); OUT: ANY\n{}",
                ports("REQ#(IN#)", ", "),
                ports("IN#: ANY", ", "),
                ports("on REQ# => CNF | OUT := IN#;", "\n")
            )
        }
        _ => return None,
    })
}

/// Each event passes on its own set of values.
fn event_multiplexer(events: usize, values: usize) -> String {
    let per_event = |pattern: &str, inner: &str, separator: &str| {
        let one = |event: usize| pattern.replace('*', &each(1..=values, inner, " ")).replace('@', &event.to_string());
        (1..=events).map(one).collect::<Vec<_>>().join(separator)
    };
    format!(
        "in {}; {}\nout EO(QO STATUS {}); QO: BOOL, STATUS: WSTRING, {}\n{}",
        per_event("EI@(*)", "IN_@_#", ", "),
        per_event("*", "IN_@_#: ANY,", " "),
        each(1..=values, "OUT_#", " "),
        each(1..=values, "OUT_#: ANY", ", "),
        per_event("on EI@ => EO | QO := TRUE; STATUS := \"OK\"; *", "OUT_# := IN_@_#;", "\n"),
    )
}

/// The name without its numbers of ports, if it is that of a communication block.
pub fn communication_family(name: &str) -> Option<&'static str> {
    let (stem, counts) = name.rsplit("::").next()?.split_once('_')?;
    let families = ["PUBLISH", "PUBL", "SUBSCRIBE", "SUBL", "CLIENT", "SERVER"];
    families
        .into_iter()
        .find(|family| family.eq_ignore_ascii_case(stem) && counts.split('_').all(|count| arity(count).is_some()))
}

fn communication(kind: &str, sent: usize, received: usize) -> Option<String> {
    let (request, confirmation, sent, received) = match kind {
        "PUBLISH" | "PUBL" => ("REQ", "CNF", sent, 0),
        "SUBSCRIBE" | "SUBL" => ("RSP", "IND", 0, received),
        "CLIENT" => ("REQ", "CNF", sent, received),
        "SERVER" => ("RSP", "IND", sent, received),
        _ => return None,
    };
    Some(format!(
        "in INIT(QI ID), {request}(QI {}); QI: BOOL, ID: WSTRING[1024], {}
out INITO(QO STATUS), {confirmation}(QO STATUS {}); QO: BOOL, STATUS: WSTRING, {}\nneeds a network",
        each(1..=sent, "SD_#", " "),
        each(1..=sent, "SD_#: ANY", ", "),
        each(1..=received, "RD_#", " "),
        each(1..=received, "RD_#: ANY", ", "),
    ))
}

/// VALUES2ARRAY_3_INT, ARRAY2VALUES_3_INT and ARRAY2ARRAY_3_INT.
fn array_access(name: &str) -> Option<String> {
    let [kind, count, element] = name.splitn(3, '_').collect::<Vec<_>>()[..] else { return None };
    let count = arity(count).filter(|count| *count > 0)?;
    let array = format!("ARRAY[0..{}] OF {}", count - 1, specific(element)?);
    let all = |pattern: &str, separator| each(1..=count, pattern, separator);
    Some(match kind {
        "ARRAY2ARRAY" => function(&format!("IN: {array}"), &array, "IN"),
        "VALUES2ARRAY" => {
            function(&all(&format!("IN_#: {element}"), ", "), &array, &format!("[{}]", all("IN_#", ", ")))
        }
        "ARRAY2VALUES" => {
            request(&format!("IN: {array}"), &all(&format!("OUT_#: {element}"), ", "), &all("OUT_# := IN[# - 1];", " "))
        }
        _ => return None,
    })
}

/// IX, QW and the other channels of field I/O.
fn channel(name: &str) -> Option<String> {
    let (direction, size) = name.split_at_checked(1)?;
    let ty = [("X", "BOOL"), ("B", "BYTE"), ("W", "WORD"), ("D", "DWORD"), ("L", "LWORD"), ("E", "")]
        .iter()
        .find(|suffix| suffix.0 == size)?
        .1;
    let (inputs, outputs) = ("QI: BOOL, PARAMS: STRING", "QO: BOOL, STATUS: STRING");
    let interface = match (direction, ty) {
        ("I", "") => format!("REQ(QI); {inputs}\nout INITO(QO STATUS), CNF(QO STATUS), IND(QO STATUS); {outputs}"),
        ("I", _) => format!(
            "REQ(QI); {inputs}\nout INITO(QO STATUS), CNF(QO STATUS IN), IND(QO STATUS IN); {outputs}, IN: {ty}"
        ),
        ("Q", "") => return None,
        ("Q", _) => format!("REQ(QI OUT); {inputs}, OUT: {ty}\nout INITO(QO STATUS), CNF(QO STATUS); {outputs}"),
        _ => return None,
    };
    Some(format!("in INIT(QI PARAMS), {interface}\nneeds field I/O"))
}

fn struct_access(structure: &StructType, building: bool) -> String {
    let fields = |write: &dyn Fn(&waterbear_st::Field) -> String| {
        structure.fields.iter().map(write).collect::<Vec<_>>().join(" ")
    };
    let ports = fields(&|field| format!("{}: {},", field.name, field.ty));
    if building {
        request(&ports, &format!("OUT: {}", structure.name), &fields(&|field| format!("OUT.{0} := {0};", field.name)))
    } else {
        request(&format!("IN: {}", structure.name), &ports, &fields(&|field| format!("{0} := IN.{0};", field.name)))
    }
}
