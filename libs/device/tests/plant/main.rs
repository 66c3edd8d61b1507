//! Several devices and their links, stepped by the tests.

mod consistency;
mod failures;
mod links;
mod site;
mod state;
