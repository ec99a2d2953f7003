//! Real DCP and IMF packages, and other people's tools on their mounts.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::*;
use crate::{mount, reelfs, run};

const SETS: [(&str, &str); 4] = [
    ("smpte-3-volumes-chunked", "smpte-libdcp"),
    ("interop-2-volumes-whole-files", "interop-dom2"),
    ("imf-2-volumes-all-chunked", "imf-amberfin"),
    ("as-the-standards-sample", "smpte-dom1"),
];

fn assets(root: &Path) -> BTreeMap<String, Found> {
    let is_index = |path: &str| path.starts_with("ASSETMAP") || path.starts_with("VOLINDEX");
    snapshot(root).into_iter().filter(|(path, _)| !is_index(path)).collect()
}

#[test]
fn real_packages_mount_byte_for_byte_with_their_expected_states() {
    let Some(data) = samples() else { return };
    let rows = table(data.join("dcp/EXPECTED.tsv"));
    let packages: BTreeSet<_> = rows.iter().map(|row| &row["package"]).collect();
    assert_eq!(packages.len(), 19);
    for package in packages {
        let source = data.join("dcp").join(package);
        let (mount, mut expected) = (mount!(source), BTreeMap::new());
        assert_eq!(snapshot(&mount.root), snapshot(&source), "{package}");
        let missing = mount.get("", "reelfs.missing");
        for row in rows.iter().filter(|row| row["package"] == *package) {
            let (path, state) = (&row["path"], &row["state"]);
            match &**state {
                "missing" => assert!(missing.lines().any(|line| line == path), "{package}/{path}"),
                _ => assert_eq!(mount.verify(path), *state, "{package}/{path}"),
            }
            expected.insert(path.clone(), state.clone());
        }
        let is_bad = expected.values().any(|state| state == "failed" || state == "missing");
        assert_eq!(mount.verify("") == "verified", !is_bad, "{package}");
        assert_eq!(reelfs!("verify", "--json", source).exits(is_bad.into()).states(), expected);
    }
}

#[test]
fn volume_sets_give_the_original_assets_in_any_order() {
    let Some(data) = samples() else { return };
    for (set, original) in SETS {
        let (mut volumes, original) =
            (children(data.join("dcp-volumes").join(set)), data.join("dcp").join(original));
        let first = mount!(; &volumes);
        assert_eq!(assets(&first.root), assets(&original), "{set}");
        assert!(names(&original).iter().all(|name| first.path(name).exists()));
        assert_eq!(first.verify(""), "verified");
        volumes.reverse();
        assert_eq!(snapshot(&mount!(; &volumes).root), snapshot(&first.root));
        // The generated map is itself that of a sound package.
        let ran = reelfs!("verify", "--strict", first.root).ok();
        assert!(ran.err.lines().all(|line| line.contains("expired on")), "{}", ran.err);
    }
}

#[test]
fn clairmeta_passes_a_joined_package() {
    let Some(data) = samples() else { return };
    let mount = mount!(; children(data.join("dcp-volumes/smpte-3-volumes-chunked")));
    let errors = |path: &Path| {
        let script = "import sys, clairmeta\n\
                      status, report = clairmeta.DCP(sys.argv[1]).check()\n\
                      print('checks', len(report.checks) > 20, 'status', status)\n\
                      print(sorted(e.full_name() for c in report.checks for e in c.errors))";
        run(python().args(["-c", script]).arg(path)).ok()
    };
    errors(&mount.root).says("checks True status True");
}

#[test]
fn ffmpeg_decodes_joined_tracks_and_plays_a_joined_imf_playlist() {
    let Some(data) = samples() else { return };
    let frames = |flags: &[&str], input: &Path| {
        let mut ffmpeg = std::process::Command::new("ffmpeg");
        let ran = run(ffmpeg
            .args(["-v", "error"])
            .args(flags)
            .arg("-i")
            .arg(input)
            .args(["-f", "framemd5", "-"]))
        .ok();
        assert!(ran.out.lines().any(|line| !line.starts_with('#')));
        ran.out
    };
    let cpl = "CPL_8e0d6eec-1e41-49b8-92e1-db000f63d743.xml";
    for ((set, original), flags, name) in [
        (SETS[0], &[][..], "video.mxf"),
        (SETS[0], &[], "audio.mxf"),
        (SETS[2], &["-f", "imf"], cpl),
    ] {
        let mount = mount!(; children(data.join("dcp-volumes").join(set)));
        assert_eq!(
            frames(flags, &mount.path(name)),
            frames(flags, &data.join("dcp").join(original).join(name))
        );
    }
}

#[test]
fn split_packages_fit_their_volumes_and_join_to_the_original() {
    let Some(data) = samples() else { return };
    for (_, original) in SETS {
        let original = data.join("dcp").join(original);
        for (size, flags) in
            [(100_000, &[][..]), (900_000, &["--chunks"]), (4_000_000, &["--chunk-size", "50K"])]
        {
            let dir = scratch();
            reelfs!("dcp", "split", original, dir.path(), "--volume-size", size.to_string(); flags)
                .ok();
            for volume in children(dir.path()) {
                assert!(
                    children(&volume)
                        .iter()
                        .map(|file| file.metadata().unwrap().len())
                        .sum::<u64>()
                        <= size
                );
                run!(
                    "xmllint",
                    "--noout",
                    children(&volume)
                        .iter()
                        .find(|it| it.to_string_lossy().contains("ASSETMAP"))
                        .unwrap()
                )
                .ok();
            }
            let mount = mount!(; children(dir.path()));
            assert_eq!(
                (assets(&mount.root), mount.verify("")),
                (assets(&original), "verified".into())
            );
        }
    }
}
