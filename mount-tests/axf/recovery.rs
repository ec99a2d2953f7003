//! Damaged objects, absent fragments, and payload that looks like containers.

use super::builder::*;
use super::*;

#[test]
fn an_absent_range_reads_as_eio_and_the_log_names_its_medium() {
    let mut fragments = spanned_film().build();
    fragments.remove(1);
    let saved = Saved::new(&fragments);
    let (mount, reel) = (saved.mount(), noise(3, 9000));
    let path = mount.path("picture/reel1.mxf");
    assert_eq!(read_range(&path, 4096, 4904).unwrap(), reel[4096..]);
    assert_eio(read_range(&path, 1024, 1));
    assert_eq!(mount.verify(&path), "missing");
    eventually("the log names the medium", || mount.log().contains("fragment 2 (medium TAPE02)"));
    saved.info().exits(1).says("fragment 2 (medium TAPE02) was not given");
}

#[test]
fn any_fragments_may_be_absent_and_the_rest_give_their_files() {
    for positions in POSITIONS {
        let object = Object { positions, ..spanned_film() };
        let (all, model) = (object.build(), object.model());
        for mask in 1..15 {
            let is_given = |nth: &usize| mask >> nth & 1 == 1;
            let saved = Saved::new((0..4).filter(is_given).map(|nth| &all[nth]));
            let mut expected = model.clone();
            for (path, _) in (0..4).filter(|nth| !is_given(nth)).flat_map(|nth| &all[nth].files) {
                if let Some(Found::File(_, md5)) = expected.get_mut(path) {
                    *md5 = None;
                }
            }
            let mount = saved.mount();
            assert_eq!(snapshot(&mount.root), expected, "{positions:?} {mask:04b}");
            assert_eq!(mount.verify(""), "missing");
        }
    }
}

#[test]
fn file_footers_alone_keep_a_lone_top_folder() {
    let object = Object::new([("reel/a", file(1, 700)), ("reel/b", file(2, 700))]);
    let mut built = object.whole();
    built.wipe(&[HEADER, FOOTER]);
    assert_shows(&Saved::new([&built]).mount(), "", &object.model());
}

#[test]
fn file_footers_alone_join_a_file_across_fragments() {
    let object = spanned_film();
    let (mut fragments, mut model) = (object.build(), object.model());
    fragments.iter_mut().for_each(|fragment| fragment.wipe(&[HEADER]));
    fragments[3].wipe(&[FOOTER]);
    model.remove("docs/nothing");
    assert_shows(&Saved::new(&fragments).mount(), "", &model);
}

#[test]
fn file_footers_correct_what_a_streamed_header_did_not_know() {
    for header in [Detail::Placeholders, Detail::Sizes, Detail::Names] {
        let object = Object { header, ..spanned_film() };
        let mut fragments = object.build();
        fragments[3].wipe(&[FOOTER]);
        assert_shows(&Saved::new(&fragments).mount(), "", &object.model());
    }
}

#[test]
fn a_cut_object_whose_header_lists_nothing_is_not_called_verified() {
    let mut built = Object { header: Detail::Nothing, ..film() }.whole();
    built.bytes.truncate(built.range("picture/reel1.mxf").end);
    let saved = Saved::new([&built]);
    let mount = saved.mount();
    assert_eq!(mount.verify("picture/reel1.mxf"), "verified");
    assert_eq!(mount.verify(""), "missing");
}

#[test]
fn a_file_of_unknown_size_is_missing_rather_than_empty() {
    let mut built = Object { header: Detail::Names, ..film() }.whole();
    built.bytes.truncate(built.bytes_of("picture/reel1.mxf").start + 2000);
    assert_eq!(Saved::new([&built]).mount().verify("picture/reel1.mxf"), "missing");
}

#[test]
fn rot_in_a_uuid_field_makes_no_second_object() {
    let object = Object { stop: None, ..film() };
    let built = object.whole();
    for (_, range, _) in &built.containers {
        let saved = Saved::new([&built]);
        flip(&saved.paths[0], range.start as u64 + 50);
        assert_shows(&saved.mount(), "", &object.model());
    }
}

#[test]
fn a_dropped_block_costs_only_the_file_that_it_was_in() {
    let object = Object { chunk: 64, ..film() };
    let (mut built, mut model) = (object.whole(), object.model());
    let at = built.bytes_of("picture/reel1.mxf").start + 640;
    built.bytes.drain(at..at + 64);
    model.insert("picture/reel1.mxf".into(), Found::File(9000, None));
    assert_eq!(snapshot(&Saved::new([&built]).mount().root), model);
}

#[test]
fn the_space_of_a_lost_fragment_header_is_never_served_as_a_file() {
    let spans = vec![("picture/reel1.mxf".into(), 64)];
    let object = Object { chunk: 64, spans, ..film() };
    let mut last = object.build().remove(1);
    last.wipe(&[FRAGMENT_HEADER]);
    let shown = snapshot(&Saved::new([&last]).mount().root);
    assert_eq!(shown["picture/reel1.mxf"], Found::File(9000, None));
    assert_eq!(shown["notes.txt"], object.model()["notes.txt"]);
}

#[test]
fn payload_that_looks_like_containers_stays_payload() {
    let mut object = film();
    let own = object.whole();
    let copies = [FOOTER, "notes.txt", STOP, HEADER].map(|it| &own.bytes[own.range(it)]).concat();
    object.items.insert("a-copy".into(), Item::File(copies));
    object.items.insert("b-inner.axf".into(), Item::File(film().whole().bytes));
    object.items.insert("c-words".into(), Item::File(b"AXF_FILE_FOOTER\0".repeat(300)));
    object.items.remove("docs/nothing");
    for lost in [&[HEADER][..], &[FOOTER], &[HEADER, FOOTER], &[HEADER, START, STOP, FOOTER]] {
        let mut built = object.whole();
        built.wipe(lost);
        assert_shows(&Saved::new([&built]).mount(), "", &object.model());
    }
}

#[test]
fn an_object_cut_just_after_a_nested_one_is_not_taken_for_it() {
    let object = Object::new([("inner.axf", Item::File(film().whole().bytes)), ("z", file(1, 9))]);
    let mut built = object.whole();
    built.bytes.truncate(built.bytes_of("inner.axf").end);
    let saved = Saved::new([&built]);
    let mount = saved.mount();
    assert_eq!(names(&mount.root), ["inner.axf", "z"]);
    assert_eq!([mount.verify("inner.axf"), mount.verify("z")], ["verified", "missing"]);
    saved.info().exits(1).says("taken for a nested object");
}

#[test]
fn a_terabyte_object_mounts_by_its_index_even_with_one_end_lost() {
    let mut object = film();
    object.items.insert("master.mxf".into(), Item::Hole(1 << 40));
    for lost in [&[][..], &[HEADER], &[FOOTER]] {
        let mut built = object.whole();
        built.wipe(lost);
        let saved = Saved::new([&built]);
        // A shell's count takes in its children's, so this one cannot miss a read before a fork.
        let script = r#""$REELFS" ls "$1" >&2 || true; grep rchar /proc/$$/io"#;
        let listed = run(&mut shell(script, &[&saved.paths[0]])).says("master.mxf");
        let read: u64 = listed.out.trim().trim_start_matches("rchar: ").parse().unwrap();
        let mount = saved.mount();
        assert!(read < 1 << 20 && mount.figure("io", "rchar") < 1 << 20, "{lost:?}: {read}");
        assert_eq!(read_range(mount.path("master.mxf"), (1 << 40) - 9, 9).unwrap(), [0; 9]);
        assert_eq!(mount.verify("notes.txt"), "verified");
    }
}

#[test]
fn an_intact_objects_mount_skips_its_file_footers() {
    let items = (0..500).map(|nth| (format!("{nth:03}.dpx"), file(nth, 10)));
    let saved = Saved::new(&Object::new(items).build());
    let mount = saved.mount();
    assert!(mount.figure("io", "syscr") < 250, "{}", mount.figure("io", "syscr"));
    assert_eq!(mount.read("250.dpx"), noise(250, 10));
}
