//! The gRPC services and stored records of package `waterbear.v1`.

mod conversions;

#[allow(missing_docs, reason = "only the comments of the .proto files can document generated code")]
mod generated {
    tonic::include_proto!("waterbear.v1");
}

pub use generated::*;

/// The package's `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.pb"));
