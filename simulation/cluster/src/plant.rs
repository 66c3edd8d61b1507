//! The plant that the simulated cluster looks after.

use waterbear_catalog::bundle;
use waterbear_plant::Plant;
use waterbear_proto::Project;

pub(crate) const DEVICES: [&str; 2] = ["A", "B"];
pub(crate) const GOAL: &str = "apart";
/// No fix can be prepared for this goal, so its violation starts a search.
pub(crate) const HOPELESS_GOAL: &str = "clear";
/// Contracts by the name of their first: one for each device, and two that come in together.
pub(crate) const CONTRACTS: [(&str, &str); 3] = [
    ("Near", "contract Near\ninitial S\nS -> S discard Near.EO2"),
    ("Far", "contract Far\ninitial S\nS -> S discard Far.EO2"),
    ("Both", "contract Both\ninitial S\nS -> S forward Near.EO1\ncontract Other\ninitial S\nS -> S forward Far.EO1"),
];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Variant {
    /// Fixes are certified before they are needed.
    pub(crate) prepare: bool,
    /// A block moves to the other device when its own is lost.
    pub(crate) movable: bool,
}

impl Variant {
    /// Two controllers that must not both be on, and a chain that crosses devices. Version 1 has more blocks on both.
    pub(crate) fn project(self, version: u8) -> anyhow::Result<Project> {
        let more = "use Echo: E_SPLIT, Bell: E_SPLIT\nwire Near.EO1 > Echo.EI, Echo.EO1 > Bell.EI\nmap Echo > A.R, Bell > B.R\n";
        let placement = "[placement]\nmovable = { Spare = ['bus'] }\n[device.A]\nio = ['bus']\n";
        let sketch = format!(
            "system
use Left: BOOL2BOOL, Right: BOOL2BOOL, Near: E_SPLIT, Far: E_SPLIT, Spare: E_SPLIT, Jam: E_SR
wire Near.EO1 > Far.EI, Far.EO1 > Spare.EI
map Jam > A.R, Left > A.R, Right > A.R, Near > A.R, Far > B.R, Spare > B.R
{}
manifest
[[goal]]
name = '{GOAL}'
never = 'Left.OUT AND Right.OUT'
[[goal]]
name = '{HOPELESS_GOAL}'
never = 'Jam.Q'
[adaptation]
controllable = ['Left.CNF', 'Right.CNF']
prevent = false
prepare = {}
silence = '1s'
settle = '1s'
{}",
            if version == 1 { more } else { "" },
            self.prepare,
            if self.movable { placement } else { "" }
        );
        Ok(bundle(&Plant::load(waterbear_sketch::files(&sketch))?))
    }
}

/// The least that can be violated and mended, for a run of very many adaptations.
pub(crate) fn smallest() -> anyhow::Result<Project> {
    let sketch = format!(
        "system\nuse Left: BOOL2BOOL, Right: BOOL2BOOL\nmap Left > A.R, Right > A.R, > B.R\n
manifest\n[[goal]]\nname = '{GOAL}'\nnever = 'Left.OUT AND Right.OUT'
[adaptation]\ncontrollable = ['Left.CNF', 'Right.CNF']\nprevent = false\nprepare = false"
    );
    Ok(bundle(&Plant::load(waterbear_sketch::files(&sketch))?))
}
