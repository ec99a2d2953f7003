//! What earlier releases wrote opens whole.

use std::collections::BTreeMap;

use sha2::Digest;

use crate::support::*;
use crate::{mount, reelfs};

#[test]
fn what_each_release_wrote_opens_whole_and_verifies() {
    let Some(released) = samples().map(|it| it.join("released")) else { return };
    let mut cases = BTreeMap::<_, Vec<_>>::new();
    for row in table(released.join("EXPECTED.tsv")) {
        cases.entry(released.join(&row["case"])).or_default().push(row);
    }
    let folders = children(&released).into_iter().filter(|it| it.is_dir()).flat_map(children);
    assert_eq!(Vec::from_iter(cases.keys().cloned()), Vec::from_iter(folders));
    for (case, rows) in cases {
        let sources =
            if case.join("ascmhl").exists() { vec![case.clone()] } else { children(&case) };
        let mount = mount!(; &sources);
        for row in rows {
            let found = hex::encode(sha2::Sha256::digest(mount.read(&row["path"])));
            assert_eq!(found, row["sha256"], "{row:?}");
        }
        assert_eq!(mount.verify(""), "verified", "{case:?}");
        let ran = reelfs!("verify", "--strict"; &sources).ok();
        assert!(ran.err.lines().all(|line| line.contains("expired on")), "{}", ran.err);
    }
}
