//! The package formats. Each reads through ranges, and builds files as ranges and claims.

pub(crate) mod as02;
pub(crate) mod axf;
mod bagit;
pub(crate) mod dcp;
mod essence;
pub(crate) mod keys;
pub(crate) mod mhl;
pub(crate) mod mxf;
pub(crate) mod opening;
mod quicktime;
mod sums;
mod text;
pub(crate) mod xml;
pub(crate) mod xmldsig;

/// Every format. Each step of `opening` is taken in this order, which also decides who gets a name
/// that two want in a view, so a new format goes last.
pub(crate) const FORMATS: &[&dyn opening::Format] = &[
    &mhl::Mhl,
    &axf::Axf,
    &as02::As02,
    &essence::MxfFiles,
    &dcp::DcpAndImf,
    &bagit::BagIt,
    &sums::Sums,
];

/// How reelfs signs what it writes.
const CREATOR: &str = concat!("reelfs ", env!("CARGO_PKG_VERSION"));

/// The largest size that is believed of a file whose bytes are absent or generated: 1 PiB.
pub(crate) const LARGEST_FILE: u64 = 1 << 50;

/// As `==`, which hands even empty strings to `memcmp`. With AVX-512 their dangling pointers make
/// that so slow that it took a seventh of the time to mount a million files.
fn same_text(one: &str, other: &str) -> bool {
    one.bytes().eq(other.bytes())
}
