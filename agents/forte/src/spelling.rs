//! The names by which a device may know a type. FORTE 2 has no packages, and FORTE 3 wants them.

use waterbear_model::{BlockId, InstanceKind};
use waterbear_plant::Plant;

const RESOURCE_TYPES: [&str; 2] = ["EMB_RES", "iec61499::system::EMB_RES"];
/// The packages in which FORTE 3 has the standard types.
const PACKAGES: [&str; 17] = [
    "iec61499::events",
    "iec61499::events::timers",
    "iec61499::net",
    "iec61131::arithmetic",
    "iec61131::bistableElements",
    "iec61131::bitwiseOperators",
    "iec61131::charString",
    "iec61131::comparison",
    "iec61131::conversion",
    "iec61131::counters",
    "iec61131::edgeDetection",
    "iec61131::numerical",
    "iec61131::selection",
    "iec61131::timers",
    "eclipse4diac::convert",
    "eclipse4diac::io",
    "eclipse4diac::utils",
];

fn bare(name: &str) -> &str {
    name.rsplit("::").next().unwrap_or(name)
}

fn distinct(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    names.into_iter().filter(|name| seen.insert(name.clone())).collect()
}

/// The names to try for a resource's type, beginning with the system's own.
pub(crate) fn of_resource(spelling: &str) -> Vec<String> {
    let given = Some(spelling).filter(|name| bare(name) == RESOURCE_TYPES[0]);
    distinct(given.into_iter().chain(RESOURCE_TYPES).map(str::to_owned))
}

/// The names to try for a block's type, beginning with the system's own.
pub(crate) fn of_block(plant: &Plant, block: BlockId) -> Vec<String> {
    let (spelling, scope) = (plant.flat().spelling(block), plant.library().scope(&plant.flat().block(block).at.file));
    let (name, data_type) = match InstanceKind::configured(spelling) {
        Some(InstanceKind::Configured(name, data_type)) => (name, Some(data_type)),
        _ => (spelling.to_owned(), None),
    };
    let suffix = |data_type: Option<&str>| data_type.map(|ty| format!("_1{ty}")).unwrap_or_default();
    let full_data_type = data_type.as_ref().map(|ty| scope.full_name(ty).unwrap_or_else(|| ty.clone()));
    let (short, long) = (suffix(data_type.as_deref().map(bare)), suffix(full_data_type.as_deref()));
    let packaged = match scope.full_name(&name).filter(|full| full.contains("::")) {
        Some(full) => vec![full],
        None if name.contains("::") => vec![name.clone()],
        None => PACKAGES.map(|package| format!("{package}::{name}")).into(),
    };
    // Between its two versions, FORTE had `__` in the place of `::`.
    let between = format!("{}{long}", packaged[0]).replace("::", "__");
    let older = [spelling.to_owned(), format!("{}{short}", bare(&name)), bare(&name).to_owned(), between];
    distinct(older.into_iter().chain(packaged.into_iter().map(|name| name + &long)))
}
