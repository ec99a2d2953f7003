//! Nested objects, the metadata view, and `axf dump`.

use super::builder::*;
use super::*;

#[test]
fn a_nested_object_is_a_file_until_recursive_opens_it() {
    let fragments = spanned_film().build().into_iter().enumerate();
    let outer =
        Object::new(fragments.map(|(nth, it)| (format!("in/{nth}.axf"), Item::File(it.bytes))));
    let saved = assert_sound(&Object { spans: vec![("in/2.axf".into(), 5120)], ..outer });
    assert_shows(&mount!("--recursive"; &saved.paths), "in/Film", &film().model());
}

#[test]
fn recursion_stops_at_its_limit() {
    let wrap = |inner, _| Item::File(Object::new([("in.axf", inner)]).whole().bytes);
    let saved = Saved::new(&Object::new([("in.axf", (0..17).fold(file(1, 9), wrap))]).build());
    reelfs!("ls", "--recursive"; &saved.paths).says("deeper than the limit of 16");
}

fn with_metadata() -> Object {
    let extras = vec![
        (METADATA, "rights", b"<PRIVATE-METADATA/>".to_vec()),
        ("AXF_VENDOR_NOTES", "", b"<PRIVATE-VENDOR/>".to_vec()),
    ];
    Object { extras, ..Object::new([("a/secret.txt", Item::File(b"PRIVATE-FILE".to_vec()))]) }
}

#[test]
fn the_metadata_view_shows_containers_as_files_and_checks_them() {
    let object = with_metadata();
    let saved = assert_sound(&object);
    let mount = mount!("--view", "metadata"; &saved.paths);
    assert_eq!(
        names(&mount.root),
        ["file-footers", "metadata", "object-footer.xml", "object-header.xml"]
    );
    assert_eq!(mount.read("metadata/rights.xml"), b"<PRIVATE-METADATA/>");
    assert_eq!(mount.read("object-footer.xml"), object.footer_xml().as_bytes());
    assert_eq!(mount.verify("file-footers/a/secret.txt.xml"), "verified");
    flip(&saved.paths[0], object.whole().range(METADATA).start as u64 + 145);
    assert_eq!(mount!("--view", "metadata"; &saved.paths).verify("metadata/rights.xml"), "failed");
    saved.info().exits(1).says("Generic Metadata Container at byte");
}

#[test]
fn dump_gives_every_structure_and_no_payload() {
    let built = with_metadata().whole();
    let saved = Saved::new([&built]);
    let dump = reelfs!("axf", "dump"; &saved.paths).ok().says("/a/secret.txt").out;
    for (identifier, range, _) in &built.containers {
        assert!(dump.contains(&format!("\n{} {identifier}\n", range.start)), "{dump}");
    }
    assert_eq!(dump.matches("checksum ok").count(), built.containers.len());
    assert!(!dump.contains("PRIVATE"), "{dump}");
    flip(&saved.paths[0], built.range(HEADER).start as u64 + 200);
    reelfs!("axf", "dump"; &saved.paths).exits(1).says("BAD: it fails its SHA-1 checksum");
}
