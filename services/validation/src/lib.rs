//! Strategy management: choosing among strategies, and the validators whose majority makes a plan's certificate.

mod ranking;
mod selection;
mod validator;

pub use selection::SelectionService;
pub use validator::ValidatorService;
