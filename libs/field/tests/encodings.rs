//! Values as bytes and as registers.

use waterbear_field::{Address, Encoding, Kind, Shape, Undecoded};
use waterbear_model::{Project, VariableDeclaration};
use waterbear_st::{Type, Value};

const POINT: &str = r#"<DataType Name="Point"><StructuredType><VarDeclaration Name="X" Type="INT"/>
<VarDeclaration Name="On" Type="BOOL"/><VarDeclaration Name="Tag" Type="STRING"/></StructuredType></DataType>"#;

fn value(ty: &str, literal: &str) -> Value {
    let mut library = Project::new(Default::default(), waterbear_engine::built_in).library;
    library.add_file(&"Point.dtp".into(), POINT);
    let initial = Some(literal.to_owned()).filter(|literal| !literal.is_empty());
    library.scope("").initial_value(&VariableDeclaration { ty: ty.to_owned(), initial, ..Default::default() }).unwrap()
}

fn types(values: &[Value]) -> Vec<Type> {
    values.iter().map(|value| value.ty.clone()).collect()
}

fn recorded() -> Vec<(Vec<Value>, Vec<u8>)> {
    let rows = include_str!("forte.txt").lines().filter(|line| !line.starts_with('#'));
    let row = |line: &str| {
        let [ty, literal, bytes, _] = line.split(" | ").collect::<Vec<_>>()[..] else { panic!("{line}") };
        (Vec::from_iter((ty != "-").then(|| value(ty, literal))), hex::decode(bytes).unwrap())
    };
    rows.map(row).collect()
}

#[test]
fn every_elementary_type_has_the_bytes_that_were_exchanged_with_forte() {
    let all = recorded();
    let has = |ty: Type| all.iter().any(|message| types(&message.0) == [ty.clone()]);
    assert!(waterbear_st::Elementary::ALL.iter().all(|ty| has(Type::Elementary(*ty))));
    for (values, bytes) in &all {
        assert_eq!(&Encoding::Asn1.encode(values), bytes, "{values:?}");
        assert_eq!(Encoding::Asn1.decode(bytes, &types(values)).as_ref(), Ok(values));
    }
}

#[test]
fn a_message_that_is_cut_anywhere_waits_for_the_rest() {
    let (values, bytes): (Vec<_>, Vec<_>) = recorded().into_iter().filter(|message| !message.0.is_empty()).unzip();
    let (values, bytes) = (values.concat(), bytes.concat());
    for end in 0..bytes.len() {
        assert_eq!(Encoding::Asn1.decode_first(&bytes[..end], &types(&values)), Err(Undecoded::Incomplete));
    }
    assert_eq!(Encoding::Asn1.decode_first(&bytes.repeat(2), &types(&values)), Ok((values, bytes.len())));
}

#[test]
fn structures_and_arrays_leave_out_the_inner_tags() {
    let cases = [
        ("ARRAY[1..2] OF INT", "[1, -2]", "760002 43 0001 fffe"),
        ("ARRAY[1..2] OF BOOL", "[TRUE, FALSE]", "760002 41 40"),
        ("Point", "(X := 258, On := TRUE, Tag := 'a')", "61 0102 41 000161"),
        ("ARRAY[0..1] OF Point", "[(X := 1), (On := TRUE)]", "760002 61 0001400000 0000410000"),
        ("ARRAY[0..1, 0..0] OF SINT", "[[1], [2]]", "760002 76 00014201 00014202"),
    ];
    for (ty, literal, bytes) in cases {
        let (values, bytes) = (vec![value(ty, literal)], hex::decode(bytes.replace(' ', "")).unwrap());
        assert_eq!(Encoding::Asn1.encode(&values), bytes, "{ty}");
        assert_eq!(Encoding::Asn1.decode(&bytes, &types(&values)), Ok(values));
    }
}

#[test]
fn what_does_not_fit_is_refused_and_never_cut() {
    let cases: [(Encoding, &str, &[u8]); 10] = [
        (Encoding::Asn1, "STRING[2]", b"\x50\0\x03abc"),
        (Encoding::Asn1, "ARRAY[0..0] OF SINT", b"\x76\0\x02\x42\x01\x02"),
        (Encoding::Asn1, "TIME", b"\x4c\x7f\0\0\0\0\0\0\0"),
        (Encoding::Asn1, "BOOL", b"\x42"),
        (Encoding::Asn1, "INT", b"\x47\0\x01"),
        (Encoding::Text, "STRING[2]", b"abc"),
        (Encoding::Text, "SINT", b"128"),
        (Encoding::Text, "UINT", b"-1"),
        (Encoding::Text, "REAL", b"1e39"),
        (Encoding::Text, "BOOL", b"2"),
    ];
    for (encoding, ty, bytes) in cases {
        assert!(matches!(encoding.decode(bytes, &[value(ty, "").ty]), Err(Undecoded::Unfit(_))), "{ty}");
    }
}

#[test]
fn spoilt_messages_are_refused_or_read_as_what_they_say() {
    let (all, mut random, mut read) = (recorded(), fastrand::Rng::with_seed(61499), 0);
    for (values, bytes) in all.iter().filter(|message| !message.0.is_empty()).cycle().take(20_000) {
        let mut bytes = bytes.clone();
        let position = random.usize(..bytes.len());
        bytes[position] = random.u8(..);
        if let Ok(found) = Encoding::Asn1.decode(&bytes, &types(values)) {
            read += 1;
            assert_eq!(Encoding::Asn1.decode(&Encoding::Asn1.encode(&found), &types(values)), Ok(found));
        }
    }
    assert!((5000..19_000).contains(&read), "{read}");
}

#[test]
fn registers_hold_the_high_word_first_and_the_first_byte_low() {
    let values =
        [("DINT", "16#01020304"), ("BYTE", "5"), ("SINT", "-1"), ("REAL", "1.0"), ("BOOL", "TRUE"), ("BOOL", "FALSE")];
    let values = values.map(|(ty, literal)| value(ty, literal));
    let shape = Shape { kind: Kind::Client, sent: types(&values), received: types(&values) };
    let Ok(Address::Modbus(address)) = Address::parse("modbus[h:502:1:9:0..2,i7..8,d0..1:0..2,7..8,c0..1]", &shape)
    else {
        panic!()
    };
    let cells = [vec![0x0102, 0x0304, 0xff05], vec![0x3f80, 0], vec![1, 0]];
    assert_eq!(address.encode(&values), cells);
    assert_eq!(address.decode(&cells, &shape.received), values);
}
