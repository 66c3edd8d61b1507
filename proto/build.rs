//! Compiles the .proto files with protox, so that no `protoc` is needed.

use protox::prost::Message;

const FILES: [&str; 10] = [
    "records",
    "members",
    "knowledge",
    "storage",
    "administration",
    "generation",
    "validation",
    "reconfiguration",
    "agent",
    "fleet",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=waterbear");
    let descriptors = protox::compile(FILES.map(|name| format!("waterbear/v1/{name}.proto")), ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.pb"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().btree_map(".").compile_fds(descriptors)?;
    Ok(())
}
