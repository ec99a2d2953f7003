//! The filesystem's operations.

use crate::mount;
use crate::support::*;

#[test]
fn joined_asset_reads_and_verifies() {
    let (dir, bytes) = (scratch(), noise(1, 5_000_001));
    let mount = mount!(; dcp::volumes(dir.path(), 3, &[("video.mxf", &bytes)]));
    assert!(mount.read("video.mxf") == bytes);
    assert_eq!(mount.status("video.mxf"), "unverified");
    assert_eq!(mount.verify("video.mxf"), "verified");
}
