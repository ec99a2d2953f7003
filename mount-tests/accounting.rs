//! An all-clear is earned: whatever was not read or checked keeps a command from status 0, and its
//! folder from `verified`.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::sample::{Index, subsequence};

use crate::axf::builder::{Item, Object, object_index};
use crate::mhl::card::legacy;
use crate::mxf::build::{Member, bundle};
use crate::support::*;
use crate::{mount, reelfs, run};

fn card(folder: &Path) -> PathBuf {
    for clip in ["Clips/C001.mov", "Clips/C002.mov"] {
        write(folder.join(clip), format!("{clip} of {}", folder.display()));
    }
    fs::create_dir(folder.join("Empty")).unwrap();
    reelfs!("mhl", "create", folder).ok();
    folder.into()
}

/// Asserts that `verify`, `extract` and a mount all find fault, and that `verify` says `cause`.
#[track_caller]
fn assert_unaccounted(source: &Path, cause: &str) {
    let verified = run(&mut bound(&["verify".as_ref(), source])).exits(1).says(cause);
    assert_eq!(verified.out.lines().last(), Some("The check did not pass."));
    let out = scratch();
    let extracted = run(&mut bound(&["extract".as_ref(), source, out.path()])).exits(1);
    assert!(extracted.out.lines().last().unwrap().starts_with("The copy is not"));
    assert_ne!(Mount::new(&mut bound(&["mount".as_ref(), source])).verify(""), "verified");
}

#[test]
fn folder_that_cannot_be_listed_is_an_error_unless_it_is_the_systems_or_ignored() {
    let dir = scratch();
    card(&dir.path().join("A001"));
    let lock = |name: &str| {
        write(dir.path().join(name).join("x"), "");
        run!("chmod", "0", dir.path().join(name)).ok();
    };
    ["lost+found", ".Trashes", "System Volume Information", ".Trash-1000"]
        .into_iter()
        .for_each(lock);
    let strict =
        |more: &[&str]| run(bound(&["verify".as_ref(), dir.path()]).arg("--strict").args(more));
    strict(&[]).ok().says("lost+found");
    for name in ["A002", "B/lost+found"] {
        lock(name);
        assert_unaccounted(dir.path(), name);
        strict(&["-i", name]).ok();
        strict(&["--only", "/A001"]).ok();
        strict(&["--only", "*.mov"]).exits(1);
        run(&mut shell("chmod 700 $1; rm -r $1", &[&dir.path().join(name)])).ok();
    }
}

#[test]
fn index_file_of_no_opened_package_is_an_error() {
    type Change = fn(&Path, &Path);
    let changes: [(Change, &str); 5] = [
        (|_, b| fs::remove_file(b.join("ASSETMAP.xml")).unwrap(), "packing list of no package"),
        (|a, b| drop(copy(a.join("ASSETMAP.xml"), b.join("ASSETMAP"))), "second asset map"),
        (|a, b| drop(copy(a.join("ASSETMAP.xml"), b.join("ASSETMAP (1).xml"))), "asset map of no"),
        (|a, b| drop(copy(a.join("pkl.xml"), b.join("other.xml"))), "packing list of no package"),
        (|_, b| drop(write(b.with_file_name("film.axf"), "")), "holds no AXF structure"),
    ];
    for (change, cause) in changes {
        let dir = scratch();
        let [a, b] = ["a", "b"].map(|name| dcp::dcp(dir.path().join(name), &[(name, b"abc")]));
        change(&a, &b);
        assert_unaccounted(dir.path(), cause);
        assert_eq!(mount!(dir.path()).verify("a"), "verified");
    }
}

#[test]
fn index_file_that_a_history_lists_is_an_ordinary_file() {
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("notes"), &[("a.mxf", b"abc")]);
    fs::remove_file(package.join("ASSETMAP.xml")).unwrap();
    reelfs!("mhl", "create", dir.path()).ok();
    reelfs!("verify", "--strict", dir.path()).ok();
}

#[test]
fn listed_folder_that_is_gone_is_an_error() {
    let dir = scratch();
    fs::remove_dir(card(dir.path()).join("Empty")).unwrap();
    assert_unaccounted(dir.path(), "the listed folder Empty is missing");
}

#[test]
fn second_copy_of_a_volume_is_hashed() {
    let (dir, bytes) = (scratch(), noise(1, 6 << 20));
    let mut volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes)]);
    volumes.push(copy(&volumes[1], dir.path().join("vol2 again")));
    reelfs!("verify", "--strict"; &volumes).ok().says("1 verified");
    flip(volumes[2].join("a.mxf.2"), 3 << 19);
    reelfs!("verify"; &volumes).exits(1).says("the copy in");
    let mount = mount!(; &volumes);
    assert_eq!([mount.verify("a.mxf"), mount.verify("")], ["verified", "failed"]);
}

#[test]
fn patterns_choose_files_and_never_excuse_a_listed_one() {
    let dir = scratch();
    let card = card(dir.path());
    write(card.join("Clips/proxy.tmp"), "");
    let strays = reelfs!("verify", "--strict", card).exits(1);
    assert!(strays.out.lines().last().unwrap().contains("did not pass"));
    reelfs!("verify", "--strict", "-i", "*.tmp", card).ok();
    flip(card.join("Clips/C002.mov"), 0);
    reelfs!("verify", "-i", "*.mov", card).exits(1).says("C002.mov");
    let part = reelfs!("verify", "--strict", "--only", "C001*", card).ok().says("1 verified");
    assert!(part.out.ends_with("that --only chose is intact.\n"));
    reelfs!("verify", "--only", "Clips", card).exits(1);
    reelfs!("verify", "--only", "*.tmp", card).exits(2).says("nothing to check");
    reelfs!("verify", "--only", "*.wav", card).exits(2).says("nothing matches");
    fs::remove_dir_all(card.join("Clips")).unwrap();
    reelfs!("verify", "--only", "C001*", card).exits(1).says("missing");
}

/// What a loss does to one entry.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Loss {
    Removed,
    Emptied,
    Damaged,
    Unreadable,
}

/// Makes the package of this name on a drive.
fn make(drive: &Path, name: &str) {
    let (folder, assets) =
        (drive.join(name), [("a.mxf", &noise(1, 3000)[..]), ("s/b.xml", b"<b/>")]);
    let files = || assets.map(|(path, bytes)| (path, Item::File(bytes.into())));
    let save = |object: &Object, name: &str| {
        fs::create_dir_all(&folder).unwrap();
        for (nth, fragment) in object.build().iter().enumerate() {
            fragment.save(folder.join(format!("{name}{nth}.axf")));
        }
    };
    match name {
        "card" => drop(card(&folder)),
        "day" => {
            card(&folder.join("A"));
            card(&folder.join("B"));
            reelfs!("mhl", "create", folder).ok();
        }
        "legacy" => {
            let clips = [("Clips/C001.mov", "one"), ("Clips/C002.mov", "two")];
            for (path, text) in clips {
                write(folder.join(path), text);
            }
            write(folder.join("legacy.mhl"), legacy(&clips));
        }
        "dcp" => drop(dcp::dcp(folder, &assets)),
        "volumes" => drop(dcp::volumes(folder, 2, &assets)),
        "bundle" => drop(bundle(folder, &[Member::new(1, "media/a.txt", "file", "text")])),
        "spanned" => {
            save(&Object { spans: vec![("a.mxf".into(), 1024)], ..Object::new(files()) }, "f")
        }
        _ => {
            let objects = [Object::new(files()), Object::new(files())];
            objects.iter().zip(["a", "b"]).for_each(|(object, name)| save(object, name));
            write(folder.join("disk.axfi"), object_index("D", &objects.map(|it| it.footer_xml())));
        }
    }
}

fn suffer(path: &Path, loss: Loss) {
    let remove = |path: &Path| drop(run!("rm", "-r", path).ok());
    let len = path.metadata().unwrap().len();
    match loss {
        Loss::Removed => remove(path),
        Loss::Unreadable => drop(run!("chmod", "0", path).ok()),
        _ if path.is_dir() => children(path).iter().for_each(|child| remove(child)),
        Loss::Emptied => open_rw(path).set_len(0).unwrap(),
        Loss::Damaged => {
            // Nothing vouches for an index file, so only damage that breaks it can be told.
            let damage = vec![0; len as usize / 2];
            std::os::unix::fs::FileExt::write_all_at(&open_rw(path), &damage, len / 4).unwrap();
        }
    }
}

fn hold_to_the_model(packages: &[&str], entry: Index, loss: Loss) {
    let dir = scratch();
    packages.iter().for_each(|name| make(dir.path(), name));
    reelfs!("verify", "--strict", dir.path()).ok();
    let entries: Vec<_> = snapshot(dir.path()).into_keys().collect();
    let (entry, path) = (entry.get(&entries), dir.path().join(entry.get(&entries)));
    let is_gone = loss == Loss::Removed || path.is_dir() && loss != Loss::Unreadable;
    let optional = ["dcp/VOLINDEX.xml", "volumes/vol1/VOLINDEX.xml", "objects/disk.axfi"];
    let leaves_no_trace = is_gone && (!entry.contains('/') || optional.contains(&&**entry))
        || loss != Loss::Removed && loss != Loss::Unreadable && entry.ends_with("Empty");
    // What these listed is then merely unlisted.
    let needs_strict =
        loss == Loss::Removed && ["card/ascmhl", "legacy/legacy.mhl"].contains(&&**entry);
    suffer(&path, loss);

    let verify = |flags: &[&str]| run(bound(&["verify".as_ref(), dir.path()]).args(flags));
    let (plain, strict) = (verify(&[]), verify(&["--strict"]));
    let state = Mount::new(&mut bound(&["mount".as_ref(), dir.path()])).verify("");
    let context = format!("{entry} {loss:?}: {state}\n{}{}", strict.out, strict.err);
    // Only the day's history speaks of the day's own folders.
    let is_harmless = leaves_no_trace || loss == Loss::Removed && entry == "day/ascmhl";
    assert_eq!(strict.code, i32::from(!is_harmless), "{context}");
    assert_eq!(plain.code, i32::from(!is_harmless && !needs_strict), "{context}");
    assert_eq!(state == "verified", plain.code == 0, "{context}");
    assert_eq!(strict.out.ends_with("is intact.\n"), strict.code == 0, "{context}");
    run!("chmod", "-R", "u+rwx", dir.path()).ok();
}

const PACKAGES: [&str; 8] =
    ["card", "day", "legacy", "dcp", "volumes", "bundle", "spanned", "objects"];

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn one_loss_on_a_drive_is_found_if_it_can_be_told(
        packages in subsequence(&PACKAGES[..], 2..5),
        entry: Index,
        loss in prop::sample::select(&[Loss::Removed, Loss::Emptied, Loss::Damaged, Loss::Unreadable][..]),
    ) {
        hold_to_the_model(&packages, entry, loss);
    }
}
