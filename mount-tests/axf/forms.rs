//! Each way in which a writer may read the standard, and input that no writer should make.

use std::os::unix::fs::PermissionsExt;

use super::builder::*;
use super::*;

#[test]
fn every_reading_of_position_is_recognised_whatever_the_header_knows() {
    let forms = ["were not spanned", "each fragment's own header", "all fragments end to end"];
    for (positions, form) in POSITIONS.into_iter().zip(forms) {
        for header in [Detail::Full, Detail::Sizes, Detail::Nothing] {
            assert_sound(&Object { positions, header, ..spanned_film() }).info().ok().says(form);
        }
    }
}

#[test]
fn every_byte_order_of_the_uuid_is_the_same_object() {
    for (byte_order, form) in [
        (ByteOrder::LittleEndian, "little-endian"),
        (ByteOrder::Rfc4122, "RFC 4122"),
        (ByteOrder::Microsoft, "Microsoft GUID"),
    ] {
        let object = Object { byte_order, ..spanned_film() };
        assert_sound(&object).info().says(form).says(&object.uuid.to_string());
    }
}

#[test]
fn the_root_folder_may_be_a_slash_a_name_or_absent() {
    for root in [Some("/"), Some("Feature"), None] {
        assert_sound(&Object { root, ..film() });
        assert_sound(&Object { root, ..Object::new([("only/a", file(1, 9))]) });
    }
}

#[test]
fn structures_are_known_by_their_containers_and_local_names() {
    let object = film()
        .edited("ObjectFooter", "Anything")
        .edited("<FileTree>", "<!-- x --><v:Own xmlns:v=\"urn:v\"><File/></v:Own><FileTree>")
        .edited("2034-1/2017", "other");
    assert_sound(&object);
}

#[test]
fn the_2014_forms_and_checksums_in_hex_are_read() {
    for in_hex in [false, true] {
        assert_sound(&Object { is_2014: true, in_hex, ..spanned_film() }).info().says("2014");
    }
}

#[test]
fn any_chunk_size_is_read_with_either_padding_and_any_payload_stop() {
    let stops = [Some(STOP), Some("AXF_OBJECT_PAYLOAD_STOP"), None];
    for (chunk, stop) in [1, 3, 8, 696, 1000, 65537].into_iter().zip(stops.into_iter().cycle()) {
        for pads_exact_fit in [false, true] {
            assert_sound(&Object { chunk, stop, pads_exact_fit, ..film() });
        }
    }
}

#[test]
fn every_listed_algorithm_verifies_and_notices_one_changed_bit() {
    let of_both = [
        "MD5",
        "SHA-1",
        "SHA-224",
        "SHA-256",
        "SHA-384",
        "SHA-512",
        "CRC64",
        "CRC64 zero",
        "CRC64 XZ",
        "CRC64 ECMA",
        "CRC64 WE",
        "CRC64 little-endian",
    ];
    let of_files = ["CRC32", "MD4", "SHA-512/224", "SHA-512/256", "CRC64", "CRC64 WE"];
    let pairs = of_both.map(|it| (it, it)).into_iter().chain(of_files.map(|it| ("MD5", it)));
    let mixed = [("CRC64 little-endian", "CRC64 XZ"), ("MD5", "CRC64 little-endian")];
    for (sealing, checksum) in pairs.chain(mixed) {
        let object = Object { sealing, checksum, ..film() };
        let (saved, built) = (assert_sound(&object), object.whole());
        flip(&saved.paths[0], built.bytes_of("notes.txt").start as u64);
        flip(&saved.paths[0], built.range(FOOTER).start as u64 + 200);
        let ran = reelfs!("verify", "--json"; &saved.paths).exits(1).says("Object Footer at byte");
        assert_eq!(ran.states()["notes.txt"], "failed", "{checksum}");
    }
}

#[test]
fn unknown_algorithms_leave_files_readable_and_uncheckable() {
    for algorithm in ["RIPEMD160", "CRC64 unknown"] {
        let object = Object { sealing: algorithm, checksum: algorithm, ..film() };
        let saved = Saved::new(&object.build());
        let mount = saved.mount();
        assert_eq!(snapshot(&mount.root), object.model());
        assert_eq!(mount.verify("notes.txt"), "uncheckable");
    }
}

#[test]
fn checksums_may_be_in_the_file_footers_alone() {
    let (header, footer) = (Detail::NoChecksums, Detail::NoChecksums);
    assert_sound(&Object { header, footer, ..spanned_film() });
}

#[test]
fn files_that_the_file_tree_leaves_out_are_still_found() {
    let mut object = Object { header: Detail::Nothing, footer: Detail::Nothing, ..film() };
    object.items.remove("docs/nothing");
    assert_sound(&object).info().ok().says("its File Tree does not list");
}

#[test]
fn metadata_and_unknown_containers_are_stepped_over_in_every_fragment() {
    for identifier in [METADATA, "AXF_VENDOR_NOTES"] {
        let extras = vec![(identifier, "notes", b"<a/>".to_vec())];
        let object = Object { extras, repeats_extras: true, chunk: 1024, ..spanned_film() };
        assert_sound(&object);
    }
}

#[test]
fn files_that_share_an_index_and_a_name_keep_their_own_bytes() {
    let items = [("a/0.dpx", file(1, 600)), ("b/0.dpx", file(2, 600))];
    let object =
        Object { header: Detail::Sizes, ..Object::new(items) }.edited("index=\"5\"", "index=\"3\"");
    let mut built = object.whole();
    built.wipe(&[FOOTER]);
    assert_shows(&Saved::new([&built]).mount(), "", &object.model());
}

#[test]
fn permissions_are_never_set_id_and_always_readable() {
    for (text, mode) in [("4750", 0o750), ("-rw-r-----", 0o640), ("0", 0o400), ("any", 0o644)] {
        let given = format!("name=\"notes.txt\" permission=\"{text}\" owner=\"ann\"");
        let saved = Saved::new(&film().edited("name=\"notes.txt\"", &given).build());
        let mount = saved.mount();
        let shown = mount.path("notes.txt").metadata().unwrap().permissions().mode();
        assert_eq!(shown & 0o7555, mode & 0o555, "{text}");
        assert_eq!(mount.get("notes.txt", "axf.owner"), "ann");
    }
}

#[test]
fn unusable_names_get_stand_ins_that_keep_the_original() {
    let long = "語".repeat(90);
    let originals = ["", ".", "..", "../up", "twin", "twin", &long];
    let items = (0..originals.len()).map(|nth| (format!("in/NAME{nth}"), file(nth as u64, 50)));
    let object = (originals.iter().enumerate())
        .fold(Object::new(items), |it, (nth, name)| it.edited(&format!("NAME{nth}"), name));
    let saved = Saved::new(&object.build());
    let mount = saved.mount();
    let shown = children(mount.path("in"));
    assert_eq!(shown.len(), originals.len());
    for (nth, original) in originals.into_iter().enumerate() {
        let path = shown.iter().find(|it| mount.read(it) == noise(nth as u64, 50)).unwrap();
        let name = attribute(path, "user.reelfs.original_name").ok();
        assert_eq!(name.as_deref(), Some(original).filter(|_| nth != 4));
    }
    saved.verify().ok();
}

#[test]
fn extract_writes_nothing_through_an_archived_symlink() {
    let (outside, dir) = (scratch(), scratch());
    let link = Item::Link(outside.path().to_str().unwrap().into());
    let anchor = Object::new([("door", link), ("ZZ/a", file(1, 9)), ("UP/b", file(2, 9))])
        .edited("ZZ", "door")
        .edited("UP", "..");
    let update =
        Object { follows: Some((anchor.uuid, 2)), ..Object::new([("door/c", file(3, 9))]) };
    let saved = Saved::new([&anchor.whole(), &update.whole()]);
    for count in [1, 2] {
        let destination = dir.path().join(count.to_string());
        run(std::process::Command::new(REELFS)
            .arg("extract")
            .args(&saved.paths[..count])
            .arg(&destination))
        .ok();
        let files = snapshot(destination).into_values().filter(|it| matches!(it, Found::File(..)));
        assert_eq!(files.count(), count + 1);
    }
    assert!(names(outside.path()).is_empty());
    assert_eq!(names(dir.path()), ["1", "2"]);
}

#[test]
fn an_elf_image_named_axf_is_called_what_it_is() {
    let dir = scratch();
    let path = write(dir.path().join("firmware.axf"), [&b"\x7fELF"[..], &noise(1, 4000)].concat());
    reelfs!("info", path).exits(2).says("ELF");
}

#[test]
fn absurd_numbers_neither_crash_nor_take_memory_nor_change_a_file() {
    let object = spanned_film();
    for (before, after) in [
        ("size=\"9000", "\""),
        ("index=\"8", "\""),
        ("<SpannedFileOffset>1024", "<"),
        ("<FragmentNumber>2", "<"),
        ("<CollectedSetSequence>1", "<"),
    ] {
        for number in [0, 1 << 49, u64::MAX] {
            let to = format!("{}{number}{after}", before.trim_end_matches(char::is_numeric));
            let saved =
                Saved::new(&object.clone().edited(&format!("{before}{after}"), &to).build());
            let script = r#"ulimit -d 500000; "$REELFS" verify --json "$1"/*"#;
            let ran = run(&mut shell(script, &[&saved.dir.path()]));
            assert!(ran.code == 0 || ran.code == 1, "{to}: {}", ran.err);
            assert_eq!(ran.states()["notes.txt"], "verified", "{to}");
        }
    }
}
