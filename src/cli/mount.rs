//! `reelfs mount`

use std::fs::File;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, bail, ensure};

use super::daemon::{self, Role};
use super::journal::Journalling;
use super::progress::scan_progress;
use super::sources::{self, Opening};
use super::{WELL, logging, output};
use crate::discover::{Dock, Mirrored, Options, real_sources};
use crate::fuse::{self, Caching, MountPoint, Policy, Settings};
use crate::ops::real_path;
use crate::storage::source_name;
use crate::tree::Tree;

/// Show sources as a read-only folder
///
/// Returns once the mount is live. The parts of one package join by their identifiers, in any
/// order. A mount point that does not exist is made, and removed again afterwards.
#[derive(clap::Args)]
#[command(
    override_usage = "reelfs mount [OPTIONS] SOURCE... MOUNTPOINT",
    after_help = "\
Examples:
  reelfs mount /media/vol2 /media/vol1 /media/vol3 film
  reelfs mount --view versions OV VF merged
  reelfs mount --verify background --jobs 1 -o allow_other tape.img /mnt/archive"
)]
pub(super) struct Args {
    /// The sources: folders, AXF files, images, block devices, s3:// or web addresses. Then an empty or new folder
    #[arg(required = true, value_name = "SOURCE... MOUNTPOINT")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options: allow_other, allow_root, uid=N, gid=N, umask=OCTAL, noexec, nonempty, fsname=TEXT
    #[arg(short, value_name = "OPTIONS", value_delimiter = ',')]
    options: Vec<String>,
    /// Have a read or check of absent bytes wait until their medium is attached
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    journalling: Journalling,
    /// When to check files
    #[arg(long, value_enum, default_value_t, value_name = "WHEN")]
    verify: Policy,
    /// Check at most this many files at once; 1 suits spinning disks and tape
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Whether the kernel keeps the mount's own copy of files' pages
    #[arg(long, value_enum, default_value_t, value_name = "WHEN")]
    cache: Caching,
    /// List user.reelfs.status among the attributes, where copying tools will pick it up
    #[arg(long)]
    list_status: bool,
    /// Serve every read through the daemon, even where the kernel could read the source itself
    #[arg(long)]
    no_passthrough: bool,
    /// Append the log to this file instead of sending it to syslog
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
}

/// Options that mount(8) and fstab add, which change nothing: the mount is always ro, nosuid and nodev.
const IMPLIED: [&str; 24] = [
    "",
    "ro",
    "rw",
    "nosuid",
    "suid",
    "nodev",
    "dev",
    "exec",
    "defaults",
    "default_permissions",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "atime",
    "noatime",
    "relatime",
    "nodiratime",
    "async",
];

pub(super) fn run(args: Args) -> Result<u8> {
    let (sources, mountpoint) = sources::and_last(&args.paths, "mount point")?;
    let names = sources.iter().map(|source| source_name(source));
    let mut settings = Settings {
        source_name: names.collect::<Vec<_>>().join(":"),
        policy: args.verify,
        jobs: args.jobs,
        list_status: args.list_status,
        no_passthrough: args.no_passthrough,
        caching: args.cache,
        waits: args.wait,
        ..Settings::default()
    };
    let mut may_cover = false;
    for option in &args.options {
        let id =
            |text: &str| text.parse().with_context(|| format!("-o {option}: expected a number"));
        match option.split_once('=').unwrap_or((option, "")) {
            ("allow_other", "") => settings.allow_other = true,
            ("allow_root", "") => settings.allow_root = true,
            ("noexec", "") => settings.no_exec = true,
            ("nonempty", "") => may_cover = true,
            ("fsname", name) => settings.source_name = name.into(),
            ("uid", text) => settings.uid = Some(id(text)?),
            ("gid", text) => settings.gid = Some(id(text)?),
            ("umask", text) => {
                let umask = u16::from_str_radix(text, 8).ok().filter(|&umask| umask <= 0o777);
                settings.umask =
                    Some(umask.with_context(|| {
                        format!("-o {option}: expected an octal mask such as 022")
                    })?);
            }
            (name, _) if IMPLIED.contains(&name) || name.starts_with("x-") || name == "comment" => {
            }
            _ => bail!("-o {option}: unknown mount option; `reelfs mount --help` lists them"),
        }
    }
    // The kernel takes a page of options at most.
    settings.source_name.truncate(settings.source_name.floor_char_boundary(1024));
    // A stream is refused for what it is, before anything is said of the mount point.
    real_sources(sources)?;
    let point = MountPoint::check(mountpoint, sources, may_cover)?;
    if let Some(path) = &args.log_file {
        logging::also_to(
            File::options()
                .append(true)
                .create(true)
                .open(path)
                .with_context(|| path.display().to_string())?,
        );
    }
    let detacher = match (!args.foreground).then(daemon::fork).transpose()? {
        Some(Role::Parent(status)) => return Ok(status),
        Some(Role::Child(detacher)) => Some(detacher),
        None => None,
    };
    if let Some(path) = &args.journalling.journal {
        ensure!(
            !real_path(path)?.starts_with(real_path(mountpoint)?),
            "{}: the mount would hide it",
            path.display()
        );
    }
    let journal = args.journalling.open(sources)?;
    let (tree, dock) =
        open(sources, &Options { jobs: args.jobs, ..args.opening.options()? }, args.wait)?;
    output::log_problems(tree.problems_below(tree.root()), true);
    fuse::mount((tree, dock), journal, point, settings, || {
        detacher.map_or(Ok(()), daemon::Detacher::detach)
    })?;
    Ok(WELL)
}

/// Sources with a spanned package in them are opened a second time, so that their parts can come and go.
fn open(sources: &[PathBuf], options: &Options, waits: bool) -> Result<(Tree, Option<Dock>)> {
    let plain = sources::open(sources, options)?;
    if plain.spanned_parts().next().is_none() {
        return Ok((plain, None));
    }
    let lacks_parts = plain.spanned_parts().any(|(part, _)| part.source.is_none());
    let mut dock =
        Dock::new(Mirrored::of(sources, options)?, &plain, options, waits || lacks_parts);
    drop(plain);
    let tree = dock.open_in_place(&scan_progress())?.0;
    dock.notebook().is_watched.store(waits, Ordering::Relaxed);
    dock.notebook().keeps_stamps.store(waits, Ordering::Relaxed);
    Ok((tree, Some(dock)))
}
