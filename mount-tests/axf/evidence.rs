//! Recovery goes by evidence, and every byte of a medium is accounted for.

use std::io::Write;

use super::builder::*;
use super::*;

fn unsummed(object: Object) -> Object {
    let none = Detail::NoChecksums;
    Object { header: none, footer: none, file_footers: none, ..object }
}

fn named(name: &'static str) -> Object {
    Object { name, ..film() }
}

#[test]
fn bytes_that_no_structure_bounds_are_served_only_if_a_checksum_bears_them_out() {
    for (object, is_served) in [(film(), true), (unsummed(film()), false)] {
        let built = object.whole();
        let kept = &built.bytes[..built.range("picture/reel1.mxf").start];
        let shown = snapshot(&Saved::image(&[kept, &[0; 50_000]]).mount().root);
        let right = &object.model()["picture/reel1.mxf"];
        assert_eq!(shown["picture/reel1.mxf"] == *right, is_served);
        assert_eq!(shown["picture/reel2.mxf"], Found::File(2048, None));
    }
}

#[test]
fn a_file_that_was_merely_cut_off_keeps_its_start_but_not_a_blank_tail() {
    let built = unsummed(film()).whole();
    let kept = &built.bytes[..built.bytes_of("picture/reel1.mxf").start + 5000];
    let saved = Saved::image(&[kept, &[0; 1000]]);
    let mount = saved.mount();
    let path = mount.path("picture/reel1.mxf");
    assert_eq!(read_range(&path, 0, 5000).unwrap(), noise(3, 5000));
    assert_eio(read_range(&path, 5000, 1));
}

#[test]
fn a_lost_file_footer_costs_nothing_between_sound_neighbours() {
    let object = unsummed(film());
    let mut built = object.whole();
    built.wipe(&["picture/reel1.mxf", "picture/reel2.mxf", "notes.txt"]);
    assert_eq!(snapshot(&Saved::new([&built]).mount().root), object.model());
}

#[test]
fn a_zeroed_fragment_footer_is_never_the_end_of_a_file() {
    let spans = vec![("picture/reel1.mxf".into(), 8704)];
    let mut first = unsummed(Object { spans, ..film() }).build().remove(0);
    first.wipe(&[FRAGMENT_FOOTER]);
    let shown = snapshot(&Saved::new([&first]).mount().root);
    assert_eq!(shown["picture/reel1.mxf"], Found::File(9000, None));
}

#[test]
fn an_abort_between_files_hides_no_later_object() {
    let (first, later) = (film().whole(), [named("B"), named("C")]);
    let aborted = &first.bytes[..first.range("docs/empty.txt").end];
    let saved = Saved::image(&[aborted, &later[0].whole().bytes, &later[1].whole().bytes]);
    let mount = saved.mount();
    later.iter().for_each(|object| assert_shows(&mount, object.name, &object.model()));
    assert_eq!([mount.verify("B"), mount.verify("")], ["verified", "missing"]);
}

#[test]
fn a_stretch_that_is_no_objects_is_an_error_unless_it_is_padding_or_the_unused_end() {
    let [a, b] = [named("A"), named("B")].map(|object| object.whole().bytes);
    let (label, identifier) = (vol1("T"), medium_identifier("T"));
    let (zeros, junk) = (vec![0; 3 << 20], noise(1, 10));
    let unexplained: [&[&[u8]]; 5] = [
        &[&a, &zeros[..512], &b],
        &[&zeros, &a],
        &[&label, &zeros, &a],
        &[&a, &zeros, &junk],
        &[&a, &junk, &b],
    ];
    for parts in unexplained {
        let saved = Saved::image(parts);
        saved.verify().exits(1).says("bytes ");
        reelfs!("extract", saved.paths[0], saved.dir.path().join("out")).exits(1);
        assert_eq!(saved.mount().verify(""), "uncheckable");
    }
    Saved::image(&[&label, &zeros[..432], &identifier, &a, &b, &zeros]).verify().ok();

    let blocked = Object::new::<&str>([]);
    let blocked =
        blocked.container("AXF_MEDIUM_IDENTIFIER", "", b"<M><BlockSize>65536</BlockSize></M>");
    let block = |bytes: &[u8]| [bytes, &zeros[..65_536 - bytes.len()]].concat();
    let [identifier, a, b] = [&blocked, &a, &b].map(|bytes| block(bytes));
    Saved::image(&[&identifier, &a, &b]).verify().ok();
    Saved::image(&[&identifier, &block(&[]), &b]).verify().exits(1).says("are zeros");
}

#[test]
fn an_object_past_a_long_blank_is_verified_and_a_mount_that_missed_it_says_so() {
    let [a, b] = [named("A"), named("B")].map(|object| object.whole().bytes);
    let saved = Saved::image(&[&a]);
    let mut image = std::fs::File::options().append(true).open(&saved.paths[0]).unwrap();
    let zeros = vec![0; 1 << 20];
    let parts = std::iter::repeat_n(&zeros, 270).chain([&b]).chain(std::iter::repeat_n(&zeros, 31));
    parts.for_each(|part| image.write_all(part).unwrap());
    saved.verify().exits(1).says("10 verified").says("are zeros");
    let mount = saved.mount();
    assert_eq!(mount.verify(""), "uncheckable");
    assert!(mount.get("", "reelfs.problems").contains("is not blank"));
}

#[test]
fn a_folders_check_covers_the_containers_that_mounting_skipped() {
    let items = (0..9).map(|nth| (format!("{nth}.dpx"), file(nth, 600)));
    let built = Object::new(items).whole();
    let saved = Saved::new([&built]);
    let mount = saved.mount();
    assert_eq!([mount.status(""), mount.verify("")], ["unverified", "verified"]);
    let at = built.range("4.dpx").start as u64 + 200;
    flip(&saved.paths[0], at);
    assert_eq!([mount.status(""), mount.verify("")], ["unverified", "uncheckable"]);
    assert!(mount.get("", "reelfs.problems").contains("error: "));
    reelfs!("info", mount.root).exits(1).says("fails its SHA-1 checksum");
    saved.verify().exits(1);
}

#[test]
fn second_copies_and_superseded_files_are_checked_though_not_shown() {
    let spans = |offset| vec![("picture/reel1.mxf".to_owned(), offset)];
    let object = Object { spans: spans(1024), ..film() };
    let recut = Object { spans: spans(4096), ..object.clone() };
    let anchor = Object { spans: Vec::new(), ..object.clone() };
    let update =
        Object { follows: Some((anchor.uuid, 2)), ..Object::new([("notes.txt", file(9, 9))]) };
    for fragments in [
        [object.build(), object.build()].concat(),
        [object.build(), recut.build()].concat(),
        [anchor.build(), update.build(), anchor.build()].concat(),
    ] {
        let saved = Saved::new(&fragments);
        assert_eq!(saved.verify().ok().says("5 verified\n").out.lines().count(), 3);
        assert_eq!(names(&saved.mount().root), ["audio", "docs", "latest", "notes.txt", "picture"]);
        for (fragment, path) in fragments.iter().zip(&saved.paths) {
            for at in fragment
                .files
                .iter()
                .filter(|it| it.0 != "latest")
                .flat_map(|it| [it.1.start, it.1.end - 1])
            {
                flip(path, at as u64);
                saved.verify().exits(1).says(" failed");
                flip(path, at as u64);
            }
        }
        flip(
            saved.paths.last().unwrap(),
            fragments.last().unwrap().bytes_of("notes.txt").start as u64,
        );
        assert_eq!(saved.mount().verify(""), "failed");
        reelfs!("extract"; saved.paths.iter().chain([&saved.dir.path().join("out")])).exits(1);
    }
}

#[test]
fn a_spanned_copy_under_another_name_is_an_object_of_its_own() {
    let original = spanned_film();
    let copy = Object { name: "Copy", ..original.clone() };
    let saved = Saved::new(&[original.build(), copy.build()].concat());
    let mount = saved.mount();
    ["Film", "Copy"].iter().for_each(|name| assert_shows(&mount, name, &original.model()));
}

#[test]
fn an_index_is_read_once_however_many_objects_need_it() {
    let objects: Vec<_> = (0..100).map(|nth| Object::new([("f", file(nth, 10))])).collect();
    let index = object_index("T", &objects.iter().map(Object::footer_xml).collect::<Vec<_>>());
    let mut built: Vec<_> = objects.iter().map(Object::whole).collect();
    built.iter_mut().for_each(|object| {
        let at = object.range(FOOTER).start + 200;
        object.bytes[at] ^= 1;
    });
    let parts: Vec<_> = built.iter().map(|it| &it.bytes[..]).chain([&index[..]]).collect();
    let saved = Saved::image(&parts);
    let read = saved.mount().figure("io", "rchar");
    assert!(read < 40 * index.len() as u64, "{read} bytes, for an index of {}", index.len());
}

#[test]
fn an_object_on_another_tape_does_not_make_up_for_one_that_this_tape_lost() {
    let (lost, kept) = (named("Lost"), named("Kept"));
    let index = object_index("T1", &[lost.footer_xml(), kept.footer_xml()]);
    let first = Saved::image(&[&vol1("T1"), &kept.whole().bytes, &index]);
    let second = Saved::image(&[&vol1("T2"), &lost.whole().bytes]);
    reelfs!("verify", first.paths[0], second.paths[0]).exits(1).says("lists Lost");
}

#[test]
fn numbered_pieces_are_joined_and_an_absent_one_is_named() {
    let (object, dir) = (film(), scratch());
    let whole = object.whole().save(dir.path().join("whole"));
    for (nth, flags) in ["-d -b 5000", "-b 4096", "-d -n 3"].into_iter().enumerate() {
        let folder = dir.path().join(nth.to_string());
        run(&mut shell(&format!("mkdir $2; split {flags} $1 $2/film.axf."), &[&whole, &folder]))
            .ok();
        assert_shows(&mount!(; children(&folder)), "", &object.model());
        assert_shows(&mount!(folder), "film", &object.model());
        reelfs!("verify", "--strict", folder).ok();
        std::fs::remove_file(&children(&folder)[1]).unwrap();
        reelfs!("verify", folder).exits(1).says("the piece before it was not given");
    }
}

#[test]
fn an_absent_piece_is_named_even_if_it_held_just_whole_objects() {
    let objects = [(); 3].map(|()| film().whole().bytes);
    let len = objects[0].len();
    for (piece_len, lost) in [(len, 1..2), (len / 4, 0..4), (len / 4, 4..8)] {
        let dir = scratch();
        for (nth, piece) in objects.concat().chunks(piece_len).enumerate() {
            if !lost.contains(&nth) {
                write(dir.path().join(format!("tape.{nth:02}")), piece);
            }
        }
        reelfs!("verify", dir.path()).exits(1).says("the piece before it was not given");
    }
}

#[test]
fn pieces_that_a_manifest_beside_them_lists_stay_as_they_are() {
    let dir = scratch();
    let pieces = dir.path().join("pieces");
    for (nth, piece) in film().whole().bytes.chunks(5000).enumerate() {
        write(pieces.join(format!("film.axf.{nth:02}")), piece);
    }
    let script = "$REELFS mhl create $1; mv $1/ascmhl/*.mhl $1; rm -r $1/ascmhl";
    run(&mut shell(script, &[&pieces])).ok();
    reelfs!("verify", "--strict", "-v", pieces).ok().says("film.axf.01");
}

#[test]
fn an_archive_or_a_simh_image_is_named_for_what_it_is() {
    let (dir, bytes) = (scratch(), film().whole().bytes);
    write(dir.path().join("film.axf"), &bytes);
    let script = "cd $1; tar cf a.tar film.axf; python3 -m zipfile -c a.zip film.axf; rm film.axf";
    run(&mut shell(script, &[&dir.path()])).ok();
    let record = |block: &[u8]| {
        let len = (block.len() as u32).to_le_bytes();
        [&len, block, &len].concat()
    };
    write(dir.path().join("a.tap"), bytes.chunks(512).flat_map(record).collect::<Vec<_>>());
    for (name, what) in [("a.tar", "tar archive"), ("a.zip", "zip archive"), ("a.tap", "SIMH")] {
        reelfs!("verify", dir.path().join(name)).exits(2).says(what);
    }
    reelfs!("verify", dir.path()).exits(1).says("SIMH");
}

#[test]
fn packed_xml_and_a_root_in_no_namespace_are_read() {
    assert_sound(&Object { packing: Some("application/gzip"), ..spanned_film() });
    let unknown = Object { packing: Some("application/x-xz"), ..film() };
    Saved::new(&unknown.build()).verify().exits(1).says("application/x-xz");

    let mut qualified = film().edited(" xmlns=", " xmlns:n=");
    for name in ["UUID", "FileTree", "Folder", "File ", "Symlink"] {
        let end = name.trim();
        qualified = qualified.edited(&format!("<{name}"), &format!("<n:{name}"));
        qualified = qualified.edited(&format!("</{end}>"), &format!("</n:{end}>"));
    }
    assert_sound(&qualified);
}

#[test]
fn object_folders_names_every_object_even_one_that_is_alone() {
    let object = film();
    let saved = Saved::new(&object.build());
    for (naming, name) in [("name", "Film".to_owned()), ("uuid", object.uuid.to_string())] {
        assert_shows(&mount!("--object-folders", naming; &saved.paths), &name, &object.model());
        for view in ["versions", "metadata"] {
            let mount = mount!("--object-folders", naming, "--view", view; &saved.paths);
            assert_eq!(names(&mount.root), [&*name]);
        }
    }
}
