//! The plants are built into the binary, so it must be rebuilt when they change.

fn main() {
    println!("cargo::rerun-if-changed=plants");
}
