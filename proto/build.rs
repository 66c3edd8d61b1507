//! Compiles the .proto files with protox, so that no `protoc` is needed.

const FILES: [&str; 6] = ["records", "knowledge", "generation", "validation", "reconfiguration", "agent"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=waterbear");
    let descriptors = protox::compile(FILES.map(|name| format!("waterbear/v1/{name}.proto")), ["."])?;
    tonic_prost_build::configure().btree_map(".").compile_fds(descriptors)?;
    Ok(())
}
