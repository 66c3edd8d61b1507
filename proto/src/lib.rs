//! The gRPC services and stored records of package `waterbear.v1`.

mod conversions;

tonic::include_proto!("waterbear.v1");

/// The package's `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.pb"));
