//! The language, case by case, and on arbitrary text.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use waterbear_st::{
    Compiler, Elementary, Interpreter, NoDeclarations, Source, Type, Variable, constant, parse_routines,
};

const METHODS: &str = "METHOD Twice : DINT VAR_INPUT x : DINT; END_VAR Twice := 2 * x; END_METHOD
METHOD Sum : DINT
VAR_IN_OUT values : ARRAY[*] OF DINT; END_VAR VAR_OUTPUT count : DINT; END_VAR VAR_TEMP i : DINT; END_VAR
FOR i := LOWER_BOUND(values, 1) TO UPPER_BOUND(values, 1) DO Sum := Sum + values[i]; count := count + 1; END_FOR;
END_METHOD
METHOD Bump : BOOL OUT := OUT + 1; END_METHOD
METHOD Forever
Forever(); END_METHOD";

fn evaluate(text: &str) -> String {
    match constant(&Source::new(text), None, &NoDeclarations) {
        Ok(value) => format!("{} {value}", value.ty),
        Err(problem) => format!("error: {problem}"),
    }
}

fn run(text: &str) -> String {
    let out = Variable { name: "OUT".into(), ty: Type::Elementary(Elementary::Dint), offset: 0, generic: false };
    let mut compiler = Compiler::new(&NoDeclarations, &[out]);
    parse_routines(&Source::new(METHODS)).unwrap().into_iter().for_each(|method| compiler.add_method(method));
    let body = compiler.algorithm(&Source::new(text));
    let (code, problems) = compiler.finish();
    if let Some(problem) = problems.iter().find(|problem| problem.is_error()) {
        return format!("error: {}: {problem}", problem.span.line);
    }
    let (mut block, mut temporary) = ([0], vec![0; code.temporary_words as usize]);
    match (Interpreter { code: &code, block: &mut block, temporary: &mut temporary, fuel: &mut 1000 }).run(&body) {
        Ok(()) => (block[0] as i64).to_string(),
        Err(fault) => format!("fault: {fault}"),
    }
}

#[test]
fn expressions_have_their_values() {
    for line in include_str!("cases/expressions.txt").lines().skip(1) {
        let (text, expected) = line.rsplit_once(" => ").unwrap();
        let found = evaluate(text);
        match expected.strip_prefix("error: ") {
            Some(part) => assert!(found.starts_with("error") && found.contains(part), "{text} gave {found}"),
            None => assert_eq!(found, expected, "{text}"),
        }
    }
}

#[test]
fn algorithms_have_their_effects() {
    let mut text = String::new();
    for line in include_str!("cases/algorithms.txt").lines().skip(1) {
        let Some(expected) = line.strip_prefix("=> ") else {
            text = text + line + "\n";
            continue;
        };
        let found = run(&text);
        assert!(
            found == expected || (expected.starts_with("error") && found.starts_with(expected)),
            "{text} gave {found}"
        );
        text.clear();
    }
}

#[test]
fn deep_nesting_is_refused() {
    let deep = [
        format!("OUT := {}1{};", "(".repeat(100_000), ")".repeat(100_000)),
        format!("OUT := 1{};", " + OUT".repeat(100_000)),
        format!("OUT := {}1;", "- ".repeat(100_000)),
        format!("OUT := OUT{};", "[1]".repeat(100_000)),
        "IF TRUE THEN ".repeat(100_000),
    ];
    for text in deep {
        assert!(run(&text).contains("levels deep"));
    }
    assert_eq!(run(&format!("OUT := 1{};", " + OUT".repeat(150))), "1");
}

const WORDS: &str = "OUT := ; ( ) [ ] , . % 0 1 -1 255 2.5 T#1s 'a' \"b\" + - * / ** MOD AND OR NOT < = TRUE INT# LINT# \
    IF THEN END_IF FOR TO BY DO END_FOR CASE OF : .. END_CASE Twice( Sum( MID( MUX( SHL( LIMIT( TO_STRING( ABS( x => X1";

proptest! {
    #![proptest_config(Config { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_text_gives_a_result_or_a_message(words in prop::collection::vec(prop::sample::select(WORDS.split(' ').collect::<Vec<_>>()), 0..9), noise in "\\PC{0,12}") {
        for text in [format!("OUT := {};", words.join(" ")), words.concat(), noise] {
            let found = run(&text);
            prop_assert!(found.parse::<i32>().is_ok() || found.starts_with("error: 1: ") || found.starts_with("fault: "), "{}", found);
        }
    }

    #[test]
    fn a_printed_value_reads_back(word: i64, real: f32, text in "\\PC{0,9}") {
        let text = text.replace(['$', '\'', '"'], "");
        for literal in [format!("LINT#{word}"), format!("T#{word}ns"), format!("REAL#{real:?}"), format!("'{text}'"), format!("\"{text}\"")] {
            let value = constant(&Source::new(literal), None, &NoDeclarations).unwrap();
            prop_assert_eq!(constant(&Source::new(value.to_string()), Some(&value.ty), &NoDeclarations).unwrap(), value);
        }
    }
}
