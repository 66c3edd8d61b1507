//! Several devices and their links, stepped by the tests.

mod consistency;
mod failures;
mod line;
mod links;
mod site;
mod spanning;
mod state;
