//! The public samples, which a separate writer made.

use std::fs;

use super::*;

const DAMAGED: [&str; 8] = [
    "both-ends-lost",
    "cut-short",
    "footer-bit-rot",
    "footer-lost",
    "header-lost",
    "nested-both-ends-lost",
    "payload-bit-rot",
    "spanned-second-absent",
];

/// Each case's tree, and the states of its files.
fn expected(samples: &std::path::Path) -> BTreeMap<String, (Model, BTreeMap<String, String>)> {
    let mut cases: BTreeMap<_, (Model, BTreeMap<_, _>)> = BTreeMap::new();
    for row in table(samples.join("axf/EXPECTED.tsv")) {
        let ((model, states), path) = (cases.entry(row["case"].clone()).or_default(), &row["path"]);
        let value = &row["md5_or_target"];
        let found = match &*row["kind"] {
            "folder" => Found::Folder,
            "symlink" => Found::Link(value.into()),
            _ => {
                states.insert(path.clone(), row["state"].clone());
                Found::File(
                    row["size"].parse().unwrap(),
                    (!value.is_empty()).then(|| value.clone()),
                )
            }
        };
        model.insert(path.clone(), found);
        model.extend(path.match_indices('/').map(|(at, _)| (path[..at].into(), Found::Folder)));
    }
    cases
}

#[test]
fn every_case_mounts_as_expected_and_its_damage_is_reported() {
    let Some(samples) = samples() else { return };
    let cases = expected(&samples);
    assert_eq!(cases.len(), 19);
    for (case, (model, states)) in cases {
        let files = children(samples.join("axf").join(&case));
        let mount = mount!(; files.iter().rev());
        assert_eq!(snapshot(&mount.root), model, "{case}");
        for (path, state) in &states {
            assert_eq!(&mount.verify(path), state, "{case}: {path}");
        }
        let is_damaged = DAMAGED.contains(&&*case);
        assert_eq!(reelfs!("verify", "--json"; &files).exits(is_damaged.into()).states(), states);
        // Only hashing the files can show that one has rotted.
        let shows = is_damaged && case != "payload-bit-rot";
        let info = reelfs!("info"; &files).exits(shows.into());
        assert_eq!(info.out.contains("error: "), shows, "{case}");
    }
}

#[test]
fn info_says_which_form_was_found() {
    let Some(samples) = samples() else { return };
    for (case, form) in [
        ("spanned-logical", "as if the object were not spanned"),
        ("spanned-fragment", "from each fragment's own header"),
        ("spanned-physical", "through all fragments end to end"),
        ("legacy-2014", "2014"),
        ("odd-chunk-crc64", "CRC64 variant"),
        ("footer-lost", "recovered from its File Footers and its Object Header"),
        ("both-ends-lost", "recovered from its File Footers alone"),
    ] {
        reelfs!("info"; children(samples.join("axf").join(case))).says(form);
    }
}

#[test]
fn each_version_of_the_collected_set_is_the_set_up_to_that_object() {
    let Some(samples) = samples() else { return };
    let files = children(samples.join("axf/collected-set"));
    let mount = mount!("--view", "versions"; &files);
    assert_eq!(names(&mount.root), ["1", "2", "3"]);
    assert_shows(&mount, "3", &expected(&samples)["collected-set"].0);
    let versions = ["1", "2", "3"].map(|version| snapshot(mount.path(version)));
    assert!(versions[0] != versions[1] && versions[1] != versions[2]);
    for count in 1..=2 {
        assert_shows(&mount!(; &files[..count]), "", &versions[count - 1]);
    }
}

const INTACT: [&str; 9] = [
    "plain",
    "legacy-2014",
    "streamed-prefixed",
    "chunk-of-one-byte",
    "odd-chunk-crc64",
    "nested",
    "spanned-logical",
    "spanned-fragment",
    "spanned-physical",
];

#[test]
fn any_one_container_of_a_sample_can_be_lost_without_losing_a_file() {
    let Some(samples) = samples() else { return };
    let cases = expected(&samples);
    for case in INTACT {
        let dir = scratch();
        let files = children(copy(samples.join("axf").join(case), dir.path().join("copy")));
        for file in &files {
            let sound = fs::read(file).unwrap();
            for range in layout::ranges(&sound) {
                let mut bytes = sound.clone();
                bytes[range.clone()].fill(0);
                write(file, bytes);
                let states = reelfs!("verify", "--json"; &files).exits(1).states();
                assert_eq!(states, cases[case].1, "{} {range:?}", file.display());
            }
            write(file, sound);
        }
    }
}

#[test]
fn a_sample_cut_anywhere_keeps_every_file_before_the_cut() {
    let Some(samples) = samples() else { return };
    let cases = expected(&samples);
    for case in &INTACT[..6] {
        let bytes = fs::read(samples.join("axf").join(case).join("object.axf")).unwrap();
        let (ranges, model) = (layout::ranges(&bytes), &cases[*case].0);
        let footers = || ranges.iter().filter(|it| bytes[it.start..].starts_with(b"AXF_FILE_F"));
        for cut in (ranges[0].end..bytes.len()).step_by(bytes.len() / 9) {
            let saved = Saved::image(&[&bytes[..cut]]);
            let mut whole = 0;
            for (path, found) in snapshot(&saved.mount().root) {
                if !matches!(found, Found::File(_, None) | Found::Folder) {
                    assert_eq!(found, model[&path], "{case} cut at {cut}");
                    whole += 1;
                }
            }
            assert!(whole >= footers().filter(|it| it.end <= cut).count(), "{case} cut at {cut}");
        }
    }
}
