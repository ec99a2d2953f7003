//! MXF files, AS-02 bundles, and the `versions` and `essence` views.

pub mod build;
