//! mhl
