//! Any bytes as a type, a system and a boot file. What parses is written and must read back the same.
#![no_main]

use waterbear_model::xml::Element;
use waterbear_model::{Files, Project, decode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = "file".into();
    if let Ok(written) = Element::parse(&decode(bytes), &file).map(|root| root.document()) {
        assert_eq!(Element::parse(&written, &file).expect("what was written parses").document(), written);
    }
    let contents = ["A.fbt", "A.sys", "A.fboot"].map(|name| (name.to_owned(), bytes.to_vec())).into();
    waterbear_plant::check(&Project::new(Files { contents, ..Files::default() }, waterbear_plant::built_in));
});
