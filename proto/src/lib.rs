//! The gRPC services and stored records of package `waterbear.v1`.

tonic::include_proto!("waterbear.v1");
