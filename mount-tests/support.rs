//! What the tests share: running programs within a time limit, mounts, samples and file trees.

pub mod dcp;
pub mod disk;
pub mod drive;
mod files;
mod mount;
pub mod proxy;
mod run;
pub mod store;

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use files::*;
pub use mount::*;
pub use run::*;

/// Says that a test did not run, past the harness's capture. In CI that is a failure.
pub fn skip(why: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot be skipped in CI: {why}");
    std::io::stderr().write_all(format!("{test}: skipped, because {why}\n").as_bytes()).unwrap();
}

/// The folder of public samples: `REELFS_SAMPLES`, else `../shared/data` beside the checkout.
pub fn samples() -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let path = std::env::var_os("REELFS_SAMPLES").map_or_else(beside, PathBuf::from);
    path.canonicalize()
        .inspect_err(|_| skip(&format!("there are no samples in {}", path.display())))
        .ok()
}

pub fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip("it needs root");
    }
    is_root
}

/// Kernel passthrough needs root and Linux 6.9.
pub fn can_pass_through() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|it| it.parse().ok()).collect();
    if version < vec![6, 9] {
        skip("it needs Linux 6.9");
        return false;
    }
    is_root()
}

/// Makes the demo's packages in a new folder inside `dir`.
pub fn sample_packages(dir: &Path) -> PathBuf {
    let samples = dir.join("samples");
    run(&mut shell(r#""$1"/scripts/samples "$2""#, &[&env!("CARGO_MANIFEST_DIR"), &samples])).ok();
    samples
}

/// The rows of a tab-separated file, by its header's names.
pub fn table(path: impl AsRef<Path>) -> Vec<HashMap<String, String>> {
    let text = std::fs::read_to_string(path).unwrap();
    let mut lines = text.lines().map(|line| line.split('\t').map(String::from));
    let header: Vec<_> = lines.next().unwrap().collect();
    lines.map(|cells| header.iter().cloned().zip(cells).collect()).collect()
}

/// Waits for something that another process will bring about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A property test's settings: the same cases on every run, unless `PROPTEST_RNG_SEED` says otherwise.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let usual = Config::default();
    let rng_seed =
        if usual.rng_seed == RngSeed::Random { RngSeed::Fixed(2034) } else { usual.rng_seed };
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { usual.cases } else { cases };
    Config { cases, rng_seed, failure_persistence: None, max_shrink_iters: 50, ..usual }
}
