//! Tape and disk images, block devices, and folders of objects (§6.4.2).

use super::builder::*;
use super::*;

fn promo() -> Object {
    Object { name: "Promo", chunk: 1000, ..Object::new([("promo.mov", file(9, 4321))]) }
}

#[track_caller]
fn assert_shows_both(mount: &Mount) {
    assert_shows(mount, "Film", &film().model());
    assert_shows(mount, "Promo", &promo().model());
}

/// The three files that `dd` makes of a tape. One object follows the last Object Index.
fn tape() -> [Vec<u8>; 3] {
    let film = film();
    let index = object_index("TAPE01", &[film.footer_xml()]);
    let objects = [film.whole().bytes, index, promo().whole().bytes].concat();
    [vol1("TAPE01"), medium_identifier("TAPE01"), objects]
}

#[test]
fn an_image_is_read_with_or_without_its_label_and_identifier() {
    let [label, identifier, objects] = tape();
    let parts = [&label[..], &identifier, &objects];
    for skipped in 0..3 {
        let saved = Saved::image(&parts[skipped..]);
        assert_shows_both(&saved.mount());
        saved.verify().ok();
    }
}

#[test]
fn the_three_files_of_dd_are_one_medium() {
    let dir = scratch();
    let files: Vec<_> =
        (0..).zip(tape()).map(|(nth, it)| write(dir.path().join(format!("f{nth}")), it)).collect();
    let mount = mount!(; &files);
    assert_eq!(names(&mount.root), ["Film", "Promo"]);
    assert_shows_both(&mount);
    reelfs!("info"; &files).ok().says("medium TAPE01");
}

#[test]
fn a_block_device_is_read_like_an_image() {
    let saved = Saved::image(&[&tape().concat(), &[0; 8192]]);
    if is_root() {
        let device = disk::LoopDevice::new(&saved.paths[0]);
        assert_shows_both(&mount!(device.0));
    }
}

#[test]
fn a_folder_with_medium_files_opens_its_objects() {
    let (dir, film) = (scratch(), film());
    write(dir.path().join("DISK01.axfm"), medium_identifier("DISK01"));
    write(dir.path().join("DISK01.axfi"), object_index("DISK01", &[film.footer_xml()]));
    film.whole().save(dir.path().join("Film.axf"));
    promo().whole().save(dir.path().join("Promo.axf"));
    assert_shows_both(&mount!(dir.path()));
    reelfs!("verify", "--strict", dir.path()).ok();
}

#[test]
fn several_fragments_may_lie_on_one_image_in_any_order() {
    let items = (0..9).map(|nth| (format!("{nth}.dpx"), file(nth, 2000)));
    let spans = vec![("3.dpx".into(), 512), ("5.dpx".into(), 1024)];
    for positions in POSITIONS {
        let object = Object { positions, spans: spans.clone(), ..Object::new(items.clone()) };
        let fragments = object.build();
        for order in [[0, 1, 2], [2, 0, 1], [1, 2, 0]] {
            let saved = Saved::image(&order.map(|nth| &fragments[nth].bytes[..]));
            assert_shows(&saved.mount(), "", &object.model());
            saved.verify().ok();
        }
    }
}

#[test]
fn an_index_that_lies_is_reported_and_not_believed() {
    let (film, gone) = (film(), Object { name: "Gone", ..promo() });
    let wrong = Object { chunk: 100, ..film.clone() }.footer_xml();
    let index = object_index("TAPE01", &[wrong, gone.footer_xml()]);
    let saved = Saved::image(&[&medium_identifier("TAPE01"), &film.whole().bytes, &index]);
    assert_shows(&saved.mount(), "", &film.model());
    saved.info().exits(1).says("lists Gone").says("disagrees with the footer of Film");
}

#[test]
fn the_index_stands_in_for_both_lost_ends() {
    let film = film();
    let (mut built, index) = (film.whole(), object_index("TAPE01", &[film.footer_xml()]));
    built.wipe(&[HEADER, FOOTER]);
    let saved = Saved::image(&[&medium_identifier("TAPE01"), &built.bytes, &index]);
    assert_shows(&saved.mount(), "", &film.model());
    saved.info().exits(1).says("and its Object Index");
}

#[test]
fn an_aborted_object_neither_hides_the_next_nor_serves_its_bytes() {
    let (mut aborted, promo) = (film().whole(), promo());
    aborted.bytes.truncate(aborted.bytes_of("picture/reel1.mxf").start + 1024);
    let index = object_index("TAPE01", &[promo.footer_xml()]);
    let saved = Saved::image(&[&aborted.bytes, &promo.whole().bytes, &index]);
    let mount = saved.mount();
    assert_shows(&mount, "Promo", &promo.model());
    assert_eq!(mount.verify("Film/picture/reel1.mxf"), "missing");
}

#[test]
fn objects_on_one_medium_may_differ_in_their_crc64() {
    let with = |algorithm, object| Object { sealing: algorithm, checksum: algorithm, ..object };
    let objects = [with("CRC64 XZ", film()), with("CRC64 ECMA", promo())].map(|it| it.whole());
    let saved = Saved::image(&[&objects[0].bytes, &objects[1].bytes]);
    assert_shows_both(&saved.mount());
    saved.verify().ok();
}

#[test]
fn two_files_with_one_uuid_are_copies_and_each_is_checked() {
    let built = film().whole();
    let saved = Saved::new([&built, &built]);
    flip(&saved.paths[1], built.bytes_of("notes.txt").start as u64);
    let mount = saved.mount();
    assert_eq!([mount.verify("0"), mount.verify("1")], ["verified", "failed"]);
}
