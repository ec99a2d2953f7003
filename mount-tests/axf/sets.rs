//! Collected Sets (§9).

use super::*;

/// Three objects, the second of them spanned, and what each version holds.
fn set() -> ([Vec<Fragment>; 3], [Model; 3]) {
    let anchor = spanned_film();
    let second = Object::new([
        ("audio", Item::Delete("Folder")),
        ("latest", Item::Link("notes.txt".into())),
        ("picture/reel1.mxf", file(6, 2000)),
        ("picture/reel3.mxf", file(7, 100)),
    ]);
    let second = Object {
        follows: Some((anchor.uuid, 2)),
        spans: vec![("picture/reel1.mxf".into(), 512)],
        ..second.edited("name=\"reel1.mxf\"", "name=\"reel1.mxf\" processing=\"REPLACE\"")
    };
    let third = Object::new([
        ("latest", Item::Delete("Symlink")),
        ("docs/empty.txt", Item::Delete("File")),
    ]);
    let third = Object { follows: Some((anchor.uuid, 3)), is_2014: true, ..third };
    let mut models = [(); 3].map(|()| anchor.model());
    for model in &mut models[1..] {
        model.retain(|path, _| !path.starts_with("audio"));
        model.extend(second.model());
    }
    models[2].retain(|path, _| path != "latest" && path != "docs/empty.txt");
    ([anchor, second, third].map(|object| object.build()), models)
}

#[test]
fn the_newest_version_is_the_default_and_a_view_has_them_all() {
    let (objects, models) = set();
    let saved = Saved::new(objects.iter().flatten().rev());
    assert_shows(&saved.mount(), "", &models[2]);
    let versions = mount!("--view", "versions"; &saved.paths);
    for (version, model) in ["1", "2", "3"].into_iter().zip(&models) {
        assert_shows(&versions, version, model);
    }
    saved.verify().ok();
}

#[test]
fn versions_past_a_gap_are_never_complete() {
    let (objects, _) = set();
    let saved = Saved::new(objects[0].iter().chain(&objects[2]));
    assert_eq!(saved.mount().verify(""), "missing");
    let versions = mount!("--view", "versions"; &saved.paths);
    assert_eq!(names(&versions.root), ["1", "3"]);
    assert_eq!([versions.verify("1"), versions.verify("3")], ["verified", "missing"]);
    saved.info().exits(1).says("version 2 was not given");
    saved.verify().exits(1);
    Saved::new(&objects[1]).verify().exits(1).says("version 1 was not given");
}

#[test]
fn a_replaced_file_that_is_absent_does_not_fall_back_to_the_old_one() {
    let (objects, _) = set();
    let saved = Saved::new(objects[0].iter().chain(&objects[1][..1]));
    assert_eq!(snapshot(&saved.mount().root)["picture/reel1.mxf"], Found::File(2000, None));
}

#[test]
fn a_replaced_folder_keeps_nothing_of_the_old_one() {
    let anchor = film();
    let update = Object::new([("picture/new.mxf", file(8, 10))])
        .edited("name=\"picture\"", "name=\"picture\" processing=\"REPLACE\"");
    let update = Object { follows: Some((anchor.uuid, 2)), ..update };
    let saved = Saved::new([&anchor.whole(), &update.whole()]);
    assert_eq!(names(saved.mount().path("picture")), ["new.mxf"]);
}
