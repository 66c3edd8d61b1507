//! One dip, as different programs and countries write it down.

use waterbear_resilience::table::{Columns, Series};

#[test]
fn every_spelling_of_the_survival_scenario_loses_the_same() {
    let tables = [
        "0,100\n10,100\n11.1,45\n12.2,100",
        "\u{feff}sep=;\r\nOfen 3;;\r\nExport vom;21.12.2026;\r\n;;\r\nZeit [s];Qualität [%];\r\n0;100;\r\n10;100;\r\n11,1;45,0;\r\n12,2;100;\r\n",
        "time,quality\n\"0,0\",\"100,0\"\n\"10,0\",100\n\"11,1\",45\n\"12,2\",100",
        "t\tq\nms\t%\n0\t100 %\n10000\t100 %\n11100\t45 %\n12200\t100 %\nTotal\t345",
        "time_ms,quality\n0,100\n\"10,000\",100\n\"11,100\",45\n\"12,200\",100",
        "time [ms];quality\n0;\n500;n/a\n1000;100\n11000;100\n12100;45\n13200;100",
        "time quality\n0   100\n10s 100\n11100ms 45\n12.2 100",
        "time,quality\n-,-\n0,100\n10,100\n11.1,45\n12.2,100",
        "Oven;3\ntime;quality\nms;------\n-------;-----\n0;100\n10000;100\n#5;0\n11100;45\n12200;100",
        "row,quality,time\n1,100,12.2\n2,45,11.1\n3,100,10\n4,100,0",
        "stamp,quality\n2026-12-21T10:00:00Z,100\n2026-12-21T11:00:10+01:00,100\n2026-12-21T10:00:11.1Z,45\n2026-12-21T10:00:12.200Z,100",
        "Datum;Uhrzeit;Wert\n31.12.2026;23:59:50;100\n01.01.2027;00:00:00;100\n01.01.2027;00:00:01,1;45\n01.01.2027;00:00:02,2;100",
        "stamp,quality\n46377.4166666667,100\n46377.4167824074,100\n46377.4167951389,45\n46377.4168078704,100",
        "t [s],quality\n46377.000001,100\n46387.000001,100\n46388.100001,45\n46389.200001,100",
        "stamp,quality\n21 Dec 2026 10:00:00,100\n21 Dec 2026 10:00:10,100\n21 Dec 2026 10:00:11.1,45\n21 Dec 2026 10:00:12.2,100",
        "stamp;quality\nJune 1, 2026 9:00 AM;100\nJune 1, 2026 9:00:10 AM;100\nJune 1, 2026 9:00:11.1 AM;45\nJune 1, 2026 9:00:12.2 AM;100",
        "When,QoS\n1/2/2026 11:59:50 PM,100\n1/3/2026 12:00:00 AM,100\n1/3/2026 12:00:01.1 AM,45\n1/3/2026 12:00:02.2 AM,100",
        "When,QoS\n01/02/2026 23:59:50,100\n02/02/2026 00:00:00,100\n02/02/2026 00:00:01.1,45\n02/02/2026 00:00:02.2,100",
        "# from the historian\n23:59:50|100\n00:00:00|100\n00:00:00.5|\n00:00:01.1|45\n00:00:02.2|100",
    ];
    for table in tables {
        let series = Series::read(table, Columns::default()).unwrap_or_else(|problem| panic!("{problem}: {table}"));
        assert!((series.loss(false) - 0.605).abs() < 1e-6, "{series:?} from {table}");
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line() {
    let tables = [
        ("", 0, "no row has both"),
        ("time,quality\n0,100", 0, "at least two rows"),
        ("time,quality\n0,100\n1,100\n\n2,good\n3,100", 5, "`good` is not a quality"),
        ("time,quality\n0,100\n1,100\nsoon,50\n3,100", 4, "`soon` is not a time"),
        ("time,quality\n0,100\n1,100\n#REF!,0\n3,100", 4, "`#REF!` is not a time"),
        ("Zeit;Wert\n0;100\n#BEZUG!;0\n3;100\n4;100", 3, "`#BEZUG!` is not a time"),
        ("#N/A,0\n1,100\n3,100", 1, "`#N/A` is not a time"),
        ("time,quality\n########,0\n1,100\n3,100", 2, "is not a time"),
        ("time,quality\nO,0\n1,100\n3,100", 2, "`O` is not a time"),
        ("at,quality\n2026-03-04 10:0O:00,0\n2026-03-04 11:00:00,0\n2026-03-04 11:00:01,100", 2, "is not a time"),
        ("time,quality\n0,100\n5,100\n2,50\n9,100", 4, "out of order"),
        ("time,quality\n0,100\n10,100\n11,1,45", 4, "more cells"),
    ];
    for (table, line, words) in tables {
        let problem = Series::read(table, Columns::default()).unwrap_err();
        assert!(problem.line == line && problem.message.contains(words), "{problem:?} from {table}");
    }
}

#[test]
fn a_row_at_either_end_that_may_be_data_is_left_out_with_a_warning() {
    for (table, line) in
        [("N/A,0\n1,100\n2,100", 1), ("time,quality\ns,%\n?,0\n1,100\n2,100", 3), ("1,9\n2,9\n#REF!,0", 3)]
    {
        let series = Series::read(table, Columns::default()).unwrap();
        assert_eq!(Vec::from_iter(series.warnings.iter().map(|warning| warning.line)), [line], "{table}");
    }
}

#[test]
fn no_text_makes_the_reader_panic() {
    let pieces = [
        "0",
        "12",
        "1e308",
        "-",
        ",",
        ";",
        "\n",
        "\"",
        ".",
        ":",
        "/",
        " ",
        "2026-12-21",
        "T",
        "%",
        "µs",
        "time",
        "\t",
        "é",
    ];
    for mut rng in (0..5000).map(fastrand::Rng::with_seed) {
        let text: String = (0..rng.usize(..40)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        if let Ok(series) = Series::read(&text, Columns::default()) {
            assert!((0.0..=series.duration() * 1.000_001).contains(&series.loss(false)), "{text:?}");
        }
    }
}
