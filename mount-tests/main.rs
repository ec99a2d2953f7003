//! Tests of the `reelfs` program through real kernel mounts. `make test` installs what they use.

mod support;

mod axf;
mod filesystem;
mod mhl;
mod mxf;
