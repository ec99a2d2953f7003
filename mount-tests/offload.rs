//! `extract --read-back --seal`: status 0 means that the card may be erased.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::mhl::card::{latest, manifests};
use crate::support::disk::{Disk, EXFAT, NTFS};
use crate::support::*;
use crate::{mount, reelfs, reference, run};

fn card(dir: &Path) -> PathBuf {
    let card = dir.join("A001");
    let clip = write(card.join("Clips/C001.mov"), noise(1, 1_000_001));
    let shot = SystemTime::UNIX_EPOCH + Duration::from_secs(1_600_000_000);
    open_rw(clip).set_modified(shot).unwrap();
    write(card.join("empty"), "");
    fs::create_dir(card.join("Stills")).unwrap();
    card
}

#[track_caller]
fn offload(card: &Path, copy: &Path) -> Ran {
    reelfs!("extract", "--read-back", "--seal", card, copy)
}

/// Asserts that the copy has all of the card, and that both tools accept its history.
#[track_caller]
fn assert_whole(card: &Path, copy: &Path) {
    let copied = snapshot(copy);
    for (path, found) in snapshot(card) {
        let is_kept = match path.contains("ascmhl/") {
            true => path.ends_with("chain.xml") || copied.values().any(|it| *it == found),
            false => copied.get(&path) == Some(&found),
        };
        assert!(is_kept, "{path}");
    }
    reelfs!("verify", "--strict", copy).ok();
    reference!("verify", copy).ok();
    assert!(latest(copy).contains("<process>transfer</process>"));
}

#[test]
fn unsealed_write_protected_card_is_copied_and_sealed_without_being_written_to() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    reelfs!("axf", "pack", card.join("Clips"), card.join("clips.axf")).ok();
    dcp::volumes(&card, 2, &[("a.mxf", b"abcd")]);
    let (before, protected) = (snapshot(&card), dir.path().join("protected"));
    fs::rename(&card, &protected).unwrap();
    run!("chmod", "-R", "a-w", protected).ok();
    let ran = run(bound(&["extract".as_ref(), &protected, &copy]).arg("--seal")).ok();
    assert!(ran.out.ends_with("The copy is whole: every file read back right. It is sealed.\n"));
    assert_eq!(snapshot(&protected), before);
    assert_whole(&protected, &copy);
    run!("chmod", "-R", "u+w", protected).ok();
}

#[test]
fn second_offload_adds_what_was_shot_since_whoever_sealed_what() {
    // Whether the card is sealed before each of three offloads.
    for seals in 0..8 {
        let dir = scratch();
        let (card, copy) = (card(dir.path()), dir.path().join("copy"));
        for round in 0..3 {
            write(card.join(format!("Clips/take{round}.mov")), noise(round, 100));
            if seals >> round & 1 == 1 {
                reelfs!("mhl", "create", "-h", "md5", card).ok();
            }
            offload(&card, &copy).ok();
            assert_whole(&card, &copy);
        }
        assert_eq!(manifests(&copy).len(), 3 + u32::count_ones(seals) as usize);
    }
}

#[test]
fn second_offload_of_nested_histories_keeps_their_references_true() {
    let dir = scratch();
    let (day, copy) = (dir.path().join("day"), dir.path().join("copy"));
    let card = card(&day);
    reelfs!("mhl", "create", card).ok();
    for round in 0..3 {
        write(card.join(format!("take{round}.mov")), "take");
        reelfs!("mhl", "create", day).ok();
        // Manifests of one number are told apart by the second that is in their names.
        std::thread::sleep(Duration::from_millis(1100));
        offload(&day, &copy).ok();
        assert_whole(&day, &copy);
    }
}

#[test]
fn one_cards_patterns_never_take_anothers_files_out_of_the_seal_unsaid() {
    let dir = scratch();
    let [sound, first, second] = ["sound", "first", "second"].map(|name| dir.path().join(name));
    write(sound.join("T1.wav"), "sound");
    let card = card(dir.path());
    reelfs!("mhl", "create", "-i", "*.wav", card).ok();
    offload(&sound, &first).ok();
    let sealed = snapshot(first.join("ascmhl"));
    offload(&card, &first).exits(2).says("ignores T1.wav");
    assert_eq!(snapshot(first.join("ascmhl")), sealed);
    offload(&card, &second).ok();
    offload(&sound, &second).ok().says("but for 1 file that its history ignores, such as T1.wav");
}

#[test]
fn source_that_changes_during_the_copy_is_not_called_whole() {
    for change in ["echo more >>$1/empty", "echo new >$1/Stills/new.jpg"] {
        let dir = scratch();
        let (card, copy) = (card(dir.path()), dir.path().join("copy"));
        // The run is held at its last step of copying until the change is made.
        let script = format!(
            "strace -qfo /dev/null -e inject=syncfs:delay_enter=2s $REELFS extract --seal $1 $2 &
             until [ -e $2/empty ]; do sleep 0.01; done; {change}; wait $!"
        );
        run(&mut shell(&script, &[&card, &copy])).exits(1).says("changed during the copy");
        assert!(!copy.join("ascmhl").exists());
    }
}

#[test]
fn the_card_under_another_path_is_no_copy_of_it() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    let before = snapshot(&card);
    run!("cp", "-al", card, copy).ok();
    offload(&card, &copy).exits(2).says("part of a source");
    for (from, onto, into) in
        [("", "", ""), ("", "", "backup"), ("Clips", "", ""), ("Clips", "Clips", "")]
    {
        let script = format!(
            "rm -r $2; mkdir -p $2/{onto}
             unshare -rm sh -c \"mount --bind $1/{from} $2/{onto} && $REELFS extract --seal $1 $2/{into}\""
        );
        run(&mut shell(&script, &[&card, &copy])).exits(2).says("never written to");
    }
    assert_eq!(snapshot(&card), before);
}

#[test]
fn what_is_not_the_whole_card_is_not_called_so() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    reelfs!("extract", "--seal", "--view", "essence", card, copy)
        .exits(2)
        .says("as they are stored");
    write(card.join(".Trashes/501/clip.mov"), "binned");
    run!("chmod", "0", card.join(".Trashes")).ok();
    let ran = run(bound(&["extract".as_ref(), &card, &copy]).arg("--read-back")).ok();
    assert!(ran.out.ends_with("1 folder of the drive's own that cannot be read.\n"));
    run!("chmod", "700", card.join(".Trashes")).ok();
}

#[test]
fn plain_extract_extends_a_chain_and_never_shortens_one() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    for name in ["a", "b"] {
        write(card.join(name), name);
        reelfs!("mhl", "create", card).ok();
        reelfs!("extract", card, copy).ok();
    }
    assert_eq!(snapshot(&copy), snapshot(&card));
    reelfs!("mhl", "create", copy).ok();
    let longer = snapshot(&copy);
    reelfs!("extract", "--overwrite", card, copy).ok();
    assert_eq!(snapshot(&copy), longer);
}

#[test]
fn copy_that_reads_back_wrong_gets_no_name_and_no_seal() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    // The second write is acknowledged, and never made.
    let script = "strace -qfo /dev/null -e inject=write:retval=262144:when=2 $REELFS extract -j1 --seal $1 $2";
    let ran = run(&mut shell(script, &[&card, &copy])).exits(2).says("read back differs");
    assert!(ran.out.ends_with("The copy is not whole. It was not sealed.\n"));
    assert!(names(copy.join("Clips")).is_empty() && !copy.join("ascmhl").exists());
}

#[test]
fn file_that_is_already_there_is_held_to_the_source_and_not_only_to_its_checksum() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    reelfs!("mhl", "create", card).ok();
    write(card.join("unlisted"), "new");
    offload(&card, &copy).ok();
    flip(card.join("unlisted"), 0);
    offload(&card, &copy).exits(2).says("exists and differs");
    // The copy's own history remembers what it was.
    reelfs!("extract", "--seal", "--overwrite", card, copy).exits(1).says("could not be sealed");
    flip(card.join("Clips/C001.mov"), 0);
    reelfs!("extract", "--read-back", "--only", "Clips", card, copy).exits(1).says("failed");
}

#[test]
fn folder_of_a_sealed_card_is_held_to_that_cards_history() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    reelfs!("mhl", "create", card).ok();
    flip(card.join("Clips/C001.mov"), 0);
    offload(&card.join("Clips"), &copy).exits(1).says("failed");
    assert!(names(&copy).is_empty());
}

#[test]
fn ignored_files_are_not_copied_and_the_last_line_says_so() {
    let dir = scratch();
    let (card, copy) = (card(dir.path()), dir.path().join("copy"));
    reelfs!("mhl", "create", card).ok();
    for path in [".DS_Store", "Cache/a", "Clips/proxy.mov"] {
        write(card.join(path), "x");
    }
    let patterns = ["-i", ".DS_Store", "-i", "Cache/", "-i", "*.mov"];
    reelfs!("extract", "--read-back", card, copy; patterns).ok().says("left out 3 files");
    assert_eq!(names(&copy), ["Clips", "Stills", "ascmhl", "empty"]);
    assert_eq!(names(copy.join("Clips")), ["C001.mov"]);
}

#[test]
fn exfat_and_ntfs_keep_times_refuse_colliding_names_and_are_cleared_of_partial_files() {
    if !is_root() {
        return;
    }
    for kind in [EXFAT, NTFS] {
        let (dir, disk) = (scratch(), Disk::new(kind));
        let (card, copy) = (card(dir.path()), disk.root.join("A001"));
        let left = write(copy.join(format!("Clips/.reelfs-partial-{:032x}", 1)), "half");
        let in_use = write(disk.root.join(format!("busy/.reelfs-partial-{:032x}", 2)), "half");
        offload(&card, &copy).ok();
        assert_whole(&card, &copy);
        let time =
            |root: &Path| root.join("Clips/C001.mov").metadata().unwrap().modified().unwrap();
        assert!(time(&copy) == time(&card) && !left.exists());

        let writer = open_rw(&in_use);
        writer.lock().unwrap();
        reelfs!("extract", card, in_use.parent().unwrap()).ok();
        assert!(in_use.exists());

        for path in ["Reel.mov", "reel.mov", "Sound/a", "sound/b"] {
            write(card.join(path), path);
        }
        for flags in [&["--seal"][..], &["--overwrite"], &["--overwrite", "-j1"]] {
            let ran = reelfs!("extract", card, copy; flags).exits(2).says("collides");
            assert!(ran.err.contains("sound"));
            let reel = names(&copy).into_iter().find(|name| name.ends_with("eel.mov")).unwrap();
            assert_eq!(fs::read_to_string(copy.join(&reel)).unwrap(), reel);
            assert_eq!((names(&copy).len(), names(copy.join("Sound"))), (6, vec!["a".into()]));
        }
    }
}

#[test]
fn manifest_as_the_source_does_not_let_the_copy_into_its_folder() {
    let dir = scratch();
    let card = card(dir.path());
    reelfs!("mhl", "create", card).ok();
    reelfs!("extract", manifests(&card)[0], card.join("copy")).exits(2).says("inside the source");
    assert_eq!(mount!(manifests(&card)[0]).verify("Clips/C001.mov"), "verified");
}
