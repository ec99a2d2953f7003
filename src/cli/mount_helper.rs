//! `mount.reelfs`, which mount(8) runs for `mount -t reelfs` and for lines of fstab.

use std::ffi::OsString;
use std::path::Path;

use super::sources::shown;
use crate::storage::split_sources;

/// The flags of `reelfs mount` that can be given as mount options, with `_` or `-`.
const FLAGS: &[&str] = &[
    "anonymous",
    "instance-role",
    "aws-profile",
    "wait",
    "journal",
    "cache",
    "view",
    "object-folders",
    "recursive",
    "mhl",
    "hmac-key",
    "key-file",
    "kdm",
    "private-key",
    "verify",
    "jobs",
    "list-status",
    "no-passthrough",
    "log-file",
];

/// Turns `mount.reelfs SOURCE[:SOURCE]... DIR [-sfnv] [-o OPTIONS] [-t TYPE]` into the arguments of
/// `reelfs mount`. `None` if mount(8) is only pretending.
pub(super) fn translate(args: Vec<OsString>) -> Option<Vec<OsString>> {
    let mut translated: Vec<OsString> = vec!["reelfs".into(), "mount".into()];
    let (mut args, mut paths) = (args.into_iter().skip(1), Vec::new());
    while let Some(arg) = args.next() {
        match arg.to_str().filter(|text| text.starts_with('-')) {
            Some("-o") => {
                for option in args.next().unwrap_or_default().to_string_lossy().split(',') {
                    let (name, value) = option.split_at(option.find('=').unwrap_or(option.len()));
                    let name = name.replace('_', "-");
                    translated.push(
                        if FLAGS.contains(&&*name) {
                            format!("--{name}{value}")
                        } else {
                            format!("-o={option}")
                        }
                        .into(),
                    );
                }
            }
            Some("-t" | "-N") => drop(args.next()),
            Some("-h" | "--help") => translated.push(arg),
            Some(flags) if flags.contains('f') => return None,
            Some(_) => {}
            None => paths.push(arg),
        }
    }
    if let Some(spec) = paths.first().cloned() {
        let sources =
            if Path::new(&spec).exists() { vec![spec.into()] } else { split_sources(&spec) };
        // `mount -a` knows that a line is mounted already by this name.
        let name = sources.iter().map(|it| shown(it)).collect::<Vec<_>>().join(":");
        translated.extend((!name.contains(',')).then(|| format!("-o=fsname={name}").into()));
        paths.splice(..1, sources.into_iter().map(Into::into));
    }
    Some([translated, vec!["--".into()], paths].concat())
}
