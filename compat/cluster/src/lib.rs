//! Everything of `waterbear-membership` and `waterbear-catalog`, for programs that use both under this name.

pub use waterbear_catalog::*;
pub use waterbear_membership::*;
