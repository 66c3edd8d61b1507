//! Carries guidelines out in a project's files.

use waterbear_model::xml::Element;
use waterbear_model::{BlockId, BlockType, Diagnostic, Files, type_element};
use waterbear_plant::Plant;

use super::guidelines::{End, Guideline};
use super::refusal;

const TYPE_FOLDER: &str = "Type Library/evolved";
const EVENTS: &str = "EventConnections";

/// The network that is drawn at this path of names.
fn network<'a>(parent: &'a mut Element, path: &str) -> Option<&'a mut Element> {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    let owner = parent
        .elements_mut()
        .find(|element| (element.is("Application") || element.is("SubApp")) && element.get("Name") == Some(name))?;
    let inner = owner.elements_mut().find(|element| element.is("SubAppNetwork") || element.is("FBNetwork"))?;
    if rest.is_empty() { Some(inner) } else { network(inner, rest) }
}

/// `None` if its blocks are not drawn side by side in the system's file.
fn carry_out(guideline: &Guideline, system: &mut Element, plant: &Plant) -> Option<()> {
    let place = |block: BlockId| plant.flat().block(block).name.rsplit_once('.');
    let ends = |from: &End, to: &End| {
        let ((path, source), (other, destination)) = (place(from.0)?, place(to.0)?);
        (path == other).then(|| {
            (path, [("Source", format!("{source}.{}", from.1)), ("Destination", format!("{destination}.{}", to.1))])
        })
    };
    match guideline {
        Guideline::Remove(from, to) => {
            let (path, ends) = ends(from, to)?;
            let list = network(system, path)?.elements_mut().find(|element| element.is(EVENTS))?;
            let is_it = |connection: &Element| {
                ends.iter().all(|(key, name)| connection.get(key).is_some_and(|end| end.eq_ignore_ascii_case(name)))
            };
            list.remove(is_it).map(drop)
        }
        Guideline::Create(from, to) => {
            let (path, ends) = ends(from, to)?;
            let connection =
                ends.into_iter().fold(Element::new("Connection"), |element, (key, name)| element.with(key, name));
            network(system, path)
                .map(|parent| parent.insert_in(EVENTS, connection, &["DataConnections", "AdapterConnections"]))
        }
        Guideline::Modify(block, ty) => {
            let (path, name) = place(*block)?;
            network(system, path)?
                .elements_mut()
                .find(|element| element.is("FB") && element.get("Name") == Some(name))
                .map(|element| element.set("Type", ty))
        }
    }
}

impl Guideline {
    /// The change in words, with the names of the plant's blocks.
    pub fn describe(&self, plant: &Plant) -> String {
        let block = |id: BlockId| &plant.flat().block(id).name;
        match self {
            Guideline::Remove(from, to) => format!("remove {}.{} -> {}.{}", block(from.0), from.1, block(to.0), to.1),
            Guideline::Create(from, to) => format!("create {}.{} -> {}.{}", block(from.0), from.1, block(to.0), to.1),
            Guideline::Modify(id, ty) => format!("modify {}, to the new type {ty}", block(*id)),
        }
    }
}

pub(super) fn rewritten(plant: &Plant, guidelines: &[Guideline], types: &[BlockType]) -> Result<Files, Diagnostic> {
    let mut files = plant.project.files.clone();
    if guidelines.is_empty() {
        return Ok(files);
    }
    let mut system = plant.project.document(&plant.system)?;
    if let Some(stuck) = guidelines.iter().find(|guideline| carry_out(guideline, &mut system, plant).is_none()) {
        let message = format!(
            "it would have to {}, but only blocks that are drawn side by side can be changed",
            stuck.describe(plant)
        );
        return Err(refusal(&Default::default(), message));
    }
    let beside_system = &plant.system[..plant.system.rfind('/').map_or(0, |at| at + 1)];
    for ty in types {
        let file = type_element(ty, "Sends to each receiver apart").document();
        files.contents.insert(format!("{beside_system}{TYPE_FOLDER}/{}.fbt", ty.name), file.into());
    }
    files.contents.insert(plant.system.clone(), system.document().into());
    Ok(files)
}
