//! `reelfs unmount`

use std::path::PathBuf;

use anyhow::Result;

/// Unmount, and stop any checks
///
/// It also clears a mount whose daemon was killed. Files that are still open stay readable until
/// they are closed. `umount` and `fusermount3 -u` work too.
#[derive(clap::Args)]
#[command(visible_alias = "umount", after_help = "Example:\n  reelfs unmount film")]
pub(super) struct Args {
    mountpoint: PathBuf,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    if crate::fuse::unmount(&args.mountpoint)? {
        log::warn!(
            "{} is unmounted, but was busy: its sources stay in use until the last program lets go",
            args.mountpoint.display()
        );
    }
    Ok(super::WELL)
}
