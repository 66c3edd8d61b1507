//! How `check` grows with the number of types and of blocks: `cargo bench --bench check`.

use std::time::Instant;

use waterbear_model::{Files, Project};

const RUNS: usize = 5;

/// A chain of blocks, each of a type of its own if `types` allows, with an event and a value from one to the next.
fn project(types: usize, blocks: usize) -> Files {
    let mut sketch = String::new();
    for ty in 0..types {
        sketch += &format!(
            "type T{ty}\nin REQ(IN), R; IN: DINT\nout CNF(OUT); OUT: DINT\nvar Sum: DINT
on REQ[IN > {ty}] => CNF | Sum := Sum + IN; IF Sum > 100 THEN OUT := Sum / 2; ELSE OUT := MAX(IN, 1); END_IF;
on R => | Sum := 0;\n\n"
        );
    }
    sketch += "system\n";
    for block in 0..blocks {
        sketch += &format!("use B{block}: T{}\n", block % types);
        if let Some(before) = block.checked_sub(1) {
            sketch += &format!("wire B{before}.CNF > B{block}.REQ\ndata B{before}.OUT > B{block}.IN\n");
        }
    }
    waterbear_sketch::files(&sketch)
}

/// The median time, in seconds, from the files' bytes to the diagnostics.
fn measure(types: usize, blocks: usize) -> f64 {
    let files = project(types, blocks);
    let mut times = [0.0; RUNS].map(|_| {
        let (files, began) = (files.clone(), Instant::now());
        let project = Project::new(files, waterbear_plant::built_in);
        assert_eq!((waterbear_plant::check(&project).iter().count(), project.library.count()), (0, types));
        began.elapsed().as_secs_f64()
    });
    times.sort_by(f64::total_cmp);
    times[RUNS / 2]
}

fn main() {
    for (what, small, large) in [("types", (1000, 1000), (10_000, 10_000)), ("blocks", (10, 10_000), (10, 100_000))] {
        let (before, after) = (measure(small.0, small.1), measure(large.0, large.1));
        println!("{} {what}: {before:.3} s, {} {what}: {after:.3} s, ratio {:.1}", small.1, large.1, after / before);
    }
}
