//! axf
