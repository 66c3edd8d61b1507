//! The states that a plant can reach. The checker, the review, the game and the learner all take their steps here.
//!
//! A [`Model`] says which blocks, data, time and links a search has. A [`Stepper`] is its one successor function, which
//! runs the real engine, and a [`Space`] holds the states that were reached.

mod atoms;
mod bulk;
mod cone;
mod graph;
mod grounds;
mod islands;
mod lens;
mod limits;
mod model;
pub mod packing;
mod point;
mod samples;
mod space;
mod step;
mod stepper;
mod store;
mod surroundings;
mod usage;
mod walker;
mod zone;

pub use atoms::{Atom, Atoms, Reading};
pub use cone::{Blocks, Influence};
pub use graph::{Components, Graph, NONE};
pub use grounds::{Assumption, Obstacle, Verdict, listed};
pub use lens::{Activity, Deed, Lens, Mark, Recorder, Setting, Sight, letters};
pub use limits::{Limits, Options, Watch};
pub use model::{Data, Model, Queues, Recipe, Scope};
pub use point::{DUE, NOW, Point, UNTOUCHED};
pub use samples::Constants;
pub use space::{Extent, Origin, Space};
pub use step::{CONTINUE, Opening, Step, WAIT};
pub use stepper::{Stepper, Stop, Witness};
pub use store::Store;
pub use surroundings::InternalStep;
pub use zone::LONGEST;
