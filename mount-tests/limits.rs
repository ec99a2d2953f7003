//! Past a stated limit comes a clear refusal, in bounded memory.

use std::path::Path;

use crate::support::*;

/// Runs `reelfs verify` with 256 MiB for its data.
fn verify_capped(source: &Path) -> Ran {
    run(&mut shell("ulimit -d 262144; $REELFS verify --jobs 1 $1", &[&source]))
}

#[test]
fn xml_past_a_limit_is_refused() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    let map = package.join("ASSETMAP.xml");
    let text = std::fs::read_to_string(&map).unwrap();
    let namespaces: String = (0..2000).map(|n| format!("xmlns:p{n}='urn:x' ")).collect();
    for (before, insert, limit) in [
        ("<AssetList>", "<x>".repeat(1_000_000), "limit of 256"),
        ("a.mxf</Path>", "x".repeat(2 << 20), "limit of 1 MiB"),
        ("<AssetList>", format!("<!--{}-->", "x".repeat(40 << 20)), "limit of 16 MiB"),
        ("xmlns=", namespaces, "limit of 1024"),
    ] {
        write(&map, text.replace(before, &(insert + before)));
        verify_capped(&package).exits(1).says("ASSETMAP.xml").says(limit);
    }
    open_rw(write(&map, text)).set_len(5 << 30).unwrap();
    verify_capped(&package).exits(1).says("the limit for XML is 4 GiB");
}

#[test]
fn absurd_counts_and_sizes_allocate_nothing() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]);
    edit(volumes[0].join("ASSETMAP.xml"), "<VolumeCount>2<", "<VolumeCount>18446744073709551615<");
    edit(volumes[0].join("ASSETMAP.xml"), "<Length>2<", "<Length>9223372036854775807<");
    edit(volumes[0].join("pkl.xml"), "<Size>4<", "<Size>18446744073709551615<");
    verify_capped(&volumes[0]).exits(1).says("a.mxf");
}

#[test]
fn folders_past_the_depth_limit_are_left_out_with_an_error() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    write(package.join("d/".repeat(300)).join("x"), "");
    verify_capped(&package).exits(1).says("limit of 256").says("1 verified");
}
