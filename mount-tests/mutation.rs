//! Seeded damage to every kind of package: no panic, no hang, and no wrong byte called verified.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;

use crate::reelfs;
use crate::support::*;

/// Most of a package is payload, so most damage goes near a file's ends, where its structures are.
fn damage(bytes: &mut Vec<u8>, (kind, place, len, value): (u8, Index, usize, u8)) {
    let near = place.index(bytes.len().clamp(1, 6000));
    let at = [near, bytes.len().saturating_sub(near + 1), place.index(bytes.len().max(1))]
        [usize::from(value % 3)];
    let range = at..bytes.len().min(at + len);
    match kind {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(range)),
        2 => drop(bytes.splice(at..at, bytes[range].to_vec())),
        3 => bytes[range].fill(0xff),
        4 => bytes[range].fill(0),
        _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= value | 1),
    }
}

fn digests(folder: &Path) -> HashSet<String> {
    let digest = |found| if let Found::File(_, digest) = found { digest } else { None };
    snapshot(folder).into_values().filter_map(digest).collect()
}

#[test]
fn damaged_packages_never_crash_and_never_verify_wrong_bytes() {
    let dir = scratch();
    let (samples, out) = (sample_packages(dir.path()), dir.path().join("out"));
    for (names, views) in [
        (&["tapes"][..], &["versions", "metadata"][..]),
        (&["vol1", "vol2"], &["versions", "essence"]),
        (&["bundle"], &["versions", "essence"]),
        (&["A001"], &[]),
    ] {
        let sources: Vec<_> = names.iter().map(|name| samples.join(name)).collect();
        let extract = || {
            let _ = fs::remove_dir_all(&out);
            reelfs!("extract", "--json"; sources.iter().chain([&out]))
        };
        extract();
        let sound = digests(&out);
        let files = sources
            .iter()
            .flat_map(|source| snapshot(source).into_keys().map(|path| source.join(path)));
        let files: Vec<_> = files.filter(|path| path.is_file()).collect();
        let faults =
            prop::collection::vec((0..9_u8, any::<Index>(), 1..40_usize, any::<u8>()), 1..4);
        let case = |(file, faults): (Index, Vec<_>)| {
            let file = file.get(&files);
            let (original, mut bytes) = (fs::read(file)?, fs::read(file)?);
            faults.into_iter().for_each(|fault| damage(&mut bytes, fault));
            write(file, bytes);
            let mut runs = vec![extract(), reelfs!("info"; &sources)];
            runs.extend(views.iter().map(|view| reelfs!("verify", "--view", view; &sources)));
            write(file, original);
            prop_assert!(runs.iter().all(|ran| (0..=2).contains(&ran.code)));
            for (path, _) in runs[0].states().iter().filter(|(_, state)| *state == "verified") {
                prop_assert!(sound.contains(&md5(fs::read(out.join(path))?)), "{path}");
            }
            Ok(())
        };
        TestRunner::new(seeded(60)).run(&(any::<Index>(), faults), case).unwrap();
    }
}
