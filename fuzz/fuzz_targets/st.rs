//! Any text as a constant, and as methods and an algorithm, which is run if it compiles.
#![no_main]

use waterbear_st::{Compiler, Interpreter, NoDeclarations, Source, Variable, constant, declared_type, parse_routines};

const VARIABLES: [(&str, &str); 7] = [
    ("OUT", "DINT"),
    ("B", "BOOL"),
    ("R", "REAL"),
    ("W", "WORD"),
    ("T", "TIME"),
    ("S", "STRING[9]"),
    ("A", "ARRAY[1..3] OF INT"),
];

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(value) = constant(&Source::new(text), None, &NoDeclarations) {
        value.to_string();
    }
    let (mut block, mut variables) = (Vec::new(), Vec::new());
    for (name, ty) in VARIABLES {
        let ty = declared_type(&Source::new(ty), &NoDeclarations).expect("a type");
        variables.push(Variable { name: name.to_owned(), offset: block.len() as u32, ty: ty.clone(), generic: false });
        block.extend(ty.initial());
    }
    let (methods, algorithm) = text.split_once('@').unwrap_or(("", text));
    let mut compiler = Compiler::new(&NoDeclarations, &variables);
    parse_routines(&Source::new(methods)).into_iter().flatten().for_each(|method| compiler.add_method(method));
    let body = compiler.algorithm(&Source::new(algorithm));
    let (code, problems) = compiler.finish();
    if !problems.iter().any(|problem| problem.is_error()) {
        let temporary = &mut vec![0; code.temporary_words as usize];
        let _ = Interpreter { code: &code, block: &mut block, temporary, fuel: &mut 200 }.run(&body);
    }
});
