//! Tests of the `reelfs` program through real kernel mounts. `make test` installs what they use.

mod bagit;
mod playability;
mod released;
mod reports;
mod signatures;
mod sums;
mod support;

mod accounting;
mod attributes;
mod axf;
mod commands;
mod containment;
mod dcp_layouts;
mod dcp_samples;
mod docks;
mod engine;
mod faults;
mod filesystem;
mod identity;
mod lifecycle;
mod limits;
mod manual;
mod mhl;
mod mutation;
mod mxf;
mod offload;
mod order;
#[cfg(feature = "remote")]
mod remote;
mod soak;
mod system;
mod variations;
