//! Which arrangements of movable blocks a plant accepts.

use waterbear_model::Arrangement;
use waterbear_sketch::plant;

const CELL: &str = "system
  use Pump: E_CTU, Log: E_CTU
  map Pump > A.R, Log > A.R, > B.R, > C.R

manifest
[placement]
movable = { Pump = ['bus'], Log = [] }
[device.B]
io = ['bus']
";

#[test]
fn blocks_move_only_from_an_absent_device_to_one_that_fits_and_the_rest_are_stranded() {
    let arranged = |text: &str| plant(CELL).arranged(&Arrangement::parse(text).unwrap());
    assert_eq!(arranged("absent = ['A']\nmoved = { Log = 'C' }").unwrap().stranded(), ["Pump"]);
    assert_eq!(arranged("absent = ['A']\nmoved = { Log = 'C', Pump = 'B' }").unwrap().stranded(), [""; 0]);
    for (text, flaw) in [
        ("absent = ['A']\nmoved = { Pump = 'C' }", "lacks its I/O"),
        ("moved = { Pump = 'B' }", "only from an absent device"),
        ("absent = ['A', 'B']\nmoved = { Pump = 'B' }", "to one that is there"),
        ("absent = ['D']", "no device named D"),
    ] {
        assert!(arranged(text).err().unwrap().to_string().contains(flaw), "{text}");
    }
}
