//! Files as tools and people save them, and as nobody should.

use proptest::prelude::*;
use waterbear_engine::built_in;
use waterbear_model::xml::{Element, Node, Text};
use waterbear_model::{Code, Diagnostics, Files, Project};
use waterbear_plant::{Plant, check};
use waterbear_sketch::{configure, seeded, send, start};

const SKETCH: &str = "type Greeter
  in REQ(N); N: INT
  out CNF(Text); Text: WSTRING
  on REQ[N > 0] => CNF | Text := CONCAT(\"Größe \", INT_TO_WSTRING(N));

system
  use G: Greeter, Count: E_CTU
  set G.N := 5
  wire G.CNF > Count.CU

manifest
# Größe
name = 'Küche'
";

fn conveyor() -> Files {
    Files::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../simulation/plants/conveyor").as_ref()).unwrap()
}

fn check_file(name: &str, text: String) -> Diagnostics {
    check(&Project::new(
        Files { contents: [(name.to_owned(), text.into_bytes())].into(), ..Files::default() },
        built_in,
    ))
}

#[test]
fn every_encoding_and_line_end_gives_the_same_result() {
    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.replace("UTF-8", "UTF-16").encode_utf16().flat_map(bytes).collect()
    }
    fn latin1(text: &str) -> Vec<u8> {
        text.chars().map(|c| c as u8).collect()
    }
    let forms: [fn(&str) -> Vec<u8>; 9] = [
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| latin1(&text.replace("UTF-8", "ISO-8859-1")),
        |text| latin1(text),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\n  {}\n\n", text.replace('\n', "  \n").replace("Name=\"", "Name=\" ")).into(),
        |text| {
            text.replace("Type=\"Greeter", "Type=\"GREETER")
                .replace("G.CNF", "g.cnf")
                .replace("CONCAT", "concat")
                .into()
        },
    ];
    for (number, form) in forms.iter().enumerate() {
        let mut files = waterbear_sketch::files(SKETCH);
        files.contents.values_mut().for_each(|bytes| *bytes = form(str::from_utf8(bytes).unwrap()));
        let plant = Plant::load(files).unwrap_or_else(|errors| panic!("form {number}: {errors}"));
        let trace = send(&plant, &mut start(&configure(&plant, "")), "G.REQ");
        assert_eq!(
            (&*plant.name, &*trace.join(", ")),
            ("Küche", "G.CNF Text=\"Gr$00F6$00DFe 5\", Count.CUO Q=TRUE CV=1"),
            "form {number}"
        );
    }
}

#[test]
fn what_is_beyond_a_limit_is_refused() {
    let variable = |declaration: &str| {
        format!(
            "<FBType Name='T'><InterfaceList><InputVars><VarDeclaration Name='V' {declaration}/></InputVars></InterfaceList></FBType>"
        )
    };
    let laughs: String =
        (1..9).map(|level| format!("<!ENTITY e{level} '{}'>", format!("&e{};", level - 1).repeat(20))).collect();
    let cases = [
        ("T.fbt", "<a>".repeat(100_000), Code::Limit),
        (
            "T.fbt",
            format!("<!DOCTYPE a [<!ENTITY e '{}'>]><a>{}</a>", "x".repeat(50_000), "&e;".repeat(50_000)),
            Code::Limit,
        ),
        ("T.fbt", format!("<!DOCTYPE a [<!ENTITY e0 'x'>{laughs}]><a>&e8;</a>"), Code::MalformedXml),
        ("T.fbt", "<!DOCTYPE a [<!ENTITY e SYSTEM 'other.txt'>]><a>&e;</a>".to_owned(), Code::MalformedXml),
        ("T.fbt", variable("Type='INT' ArraySize='99999999999'"), Code::Limit),
        ("T.fbt", variable("Type='INT' ArraySize='3000, 3000'"), Code::Limit),
        ("T.fbt", variable("Type='STRING[999999]'"), Code::Type),
        (
            "T.dtp",
            "<DataType Name='T'><StructuredType><VarDeclaration Name='V' Type='T'/></StructuredType></DataType>"
                .to_owned(),
            Code::RecursiveType,
        ),
    ];
    for (name, text, code) in cases {
        let found = check_file(name, text.clone());
        assert!(
            found.iter().any(|diagnostic| diagnostic.code == code && diagnostic.is_error()),
            "{text:.80} gave {found}"
        );
    }
}

#[test]
fn a_few_types_that_multiply_are_refused() {
    let level = |n: usize| {
        format!("type L{n}\nuse {}\n\n", (0..10).map(|at| format!("B{at}: L{}", n + 1)).collect::<Vec<_>>().join(", "))
    };
    let sketch = (0..12).map(level).collect::<String>() + "type L12\nuse Leaf: E_SPLIT\n\nsystem\nuse Top: L0";
    let errors = Plant::load(waterbear_sketch::files(&sketch)).err().unwrap().to_string();
    assert!(errors.contains("more than 1000000 blocks"), "{errors}");
}

/// Everything in an element but where it stood.
fn content(element: &Element) -> String {
    let child = |node: &Node| match node {
        Node::Element(element) => content(element),
        Node::Text(text) => format!("{:?}", text.content),
        Node::Comment(comment) => format!("<!--{comment:?}"),
    };
    format!(
        "{}{}{:?}{:?}",
        element.prolog,
        element.name,
        element.attributes,
        element.children.iter().map(child).collect::<Vec<_>>()
    )
}

fn elements() -> impl Strategy<Value = Element> {
    let text = || "(\\PC|[<>&\"'\t\n\r]|\\]\\]>){0,8}".prop_map(|text| text.replace(['\u{fffe}', '\u{ffff}'], ""));
    let leaf = ("[A-Z][a-z]{0,5}", prop::collection::btree_map("[a-w]{1,4}", text(), 0..4))
        .prop_map(|(name, attributes)| Element { attributes: attributes.into_iter().collect(), ..Element::new(&name) });
    leaf.clone().prop_recursive(4, 30, 5, move |inner| {
        let child = prop_oneof![inner.prop_map(Node::Element), "[a-z <&]{0,9}".prop_map(Node::Comment)];
        let code = text().prop_map(|text| vec![Node::Text(Text { content: format!("x{text}"), ..Text::default() })]);
        (leaf.clone(), prop_oneof![prop::collection::vec(child, 0..5), code])
            .prop_map(|(element, children)| Element { children, ..element })
    })
}

#[test]
fn a_project_that_is_written_and_loaded_again_is_the_same() {
    let (original, mut rewritten) = (conveyor(), conveyor());
    for (name, bytes) in rewritten.contents.iter_mut().filter(|(name, _)| !name.ends_with(".toml")) {
        let text = str::from_utf8(bytes)
            .unwrap()
            .replacen("?>", "?><!DOCTYPE X SYSTEM \"x.dtd\"><!-- why -->", 1)
            .replacen(" Name=", " xmlns:v=\"urn:v\" v:Own=\"1\" Name=", 1);
        let root = Element::parse(&text, &name.as_str().into()).unwrap();
        let written = root.document();
        assert!(
            ["<!DOCTYPE X SYSTEM \"x.dtd\"><!-- why -->", "v:Own=\"1\"", " x=\""]
                .iter()
                .all(|part| written.contains(part)),
            "{written}"
        );
        assert_eq!(content(&Element::parse(&written, &"".into()).unwrap()), content(&root));
        *bytes = written.into();
    }
    let model = |files| {
        let plant = Plant::load(files).unwrap();
        let blocks = plant
            .flat()
            .blocks
            .iter()
            .map(|block| format!("{} {} {:?}", block.name, block.ty.definition.name, block.targets));
        (blocks.collect::<Vec<_>>(), start(&configure(&plant, "")).memory().to_vec())
    };
    assert_eq!(model(rewritten), model(original));
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_document_reads_back_as_it_was_written(root in elements()) {
        let text = waterbear_model::decode(root.document().as_bytes());
        prop_assert_eq!(content(&Element::parse(&text, &"".into()).unwrap()), content(&root));
    }

    #[test]
    fn a_damaged_project_loads_or_says_where_it_is_wrong(
        edits in prop::collection::vec((any::<[prop::sample::Index; 3]>(), 0..12usize, 0..12usize), 1..4)
    ) {
        let mut files = conveyor();
        for ([file, at, from], cut, copied) in edits {
            let which = file.index(files.contents.len());
            let bytes = files.contents.values_mut().nth(which).unwrap();
            let (at, from) = (at.index(bytes.len()), from.index(bytes.len()));
            let piece = bytes[from..(from + copied).min(bytes.len())].to_vec();
            bytes.splice(at..(at + cut).min(bytes.len()), piece);
        }
        let found = check(&Project::new(files.clone(), built_in));
        prop_assert!(found.iter().all(|diagnostic| diagnostic.at.line > 0 && !diagnostic.at.file.is_empty()), "{}", found);
        prop_assert_eq!(Plant::load(files).is_err(), found.has_errors(), "{}", found);
    }
}

#[test]
fn every_code_is_documented() {
    let page = include_str!("../../../docs/diagnostics.md");
    for code in Code::ALL {
        let severity = waterbear_model::Diagnostic::new(*code, &Default::default(), "").severity;
        assert!(page.contains(&format!("| {code} | {severity} |")), "{code}");
    }
}
