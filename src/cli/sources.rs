//! The options that say how sources are opened, which several commands share.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::progress::scan_progress;
use crate::discover::{self, ObjectFolders, Options, Purpose, Selection, View};
use crate::tree::Tree;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Opening {
    /// Which tree to show
    #[arg(long, value_enum, default_value_t)]
    view: View,
    /// Also open the packages inside AXF objects and MHL scopes
    #[arg(short, long)]
    recursive: bool,
    /// Give every AXF object a folder so named, even when it is alone
    #[arg(long, value_enum, value_name = "NAMING")]
    object_folders: Option<ObjectFolders>,
    /// A manifest or collection that is kept apart from its media; may be repeated
    #[arg(long, value_name = "MANIFEST")]
    mhl: Vec<PathBuf>,
    /// A file whose bytes are the key for AS-02 hmac-sha1 checks
    #[arg(long, value_name = "FILE")]
    hmac_key: Option<PathBuf>,
}

impl Opening {
    pub fn options(&self) -> Result<Options> {
        let key = self
            .hmac_key
            .as_ref()
            .map(|path| std::fs::read(path).with_context(|| path.display().to_string()));
        let hmac_key = key.transpose()?.map(Into::into);
        Ok(Options {
            view: self.view,
            recursive: self.recursive,
            object_folders: self.object_folders,
            manifests: self.mhl.clone(),
            hmac_key,
            ..Options::default()
        })
    }
}

/// The options that choose a part of the tree.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Choosing {
    /// Take only what matches; without a slash, a name at any depth. May be repeated
    #[arg(long, value_name = "GLOB")]
    only: Vec<String>,
    /// Leave out the unlisted files that match this line of a .gitignore; may be repeated
    #[arg(short, long, value_name = "PATTERN")]
    ignore: Vec<String>,
}

impl Choosing {
    pub fn selection(&self, purpose: Purpose) -> Selection {
        Selection { purpose, only: self.only.clone(), ignore: self.ignore.clone() }
    }
}

/// Splits `SOURCE... LAST`. Declared as two arguments, clap would take no option between them.
pub(super) fn and_last<'a>(
    paths: &'a [PathBuf],
    what: &str,
) -> Result<(&'a [PathBuf], &'a PathBuf)> {
    let split = paths.split_last().filter(|(_, sources)| !sources.is_empty());
    let (last, sources) =
        split.with_context(|| format!("give the sources, and then the {what}"))?;
    Ok((sources, last))
}

pub(super) fn open(sources: &[PathBuf], options: &Options) -> Result<Tree> {
    open_chosen(sources, options, &Selection::default())
}

pub(super) fn open_chosen(
    sources: &[PathBuf],
    options: &Options,
    selection: &Selection,
) -> Result<Tree> {
    let tree = discover::open(sources, options, selection, &scan_progress())?;
    if tree.packages.is_empty() && options.view == View::Files && !options.is_for_sealing {
        let names: Vec<_> = sources.iter().map(|source| source.display().to_string()).collect();
        log::warn!("{}: no package was found, so no file has a checksum", names.join(", "));
    }
    Ok(tree)
}
