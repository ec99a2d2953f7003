//! The options that say how sources are opened, which several commands share.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::progress::scan_progress;
use crate::discover::{self, ObjectFolders, Options, Purpose, Selection, View};
use crate::format::keys::Keyring;
use crate::storage::{Address, Login, source_name};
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
    /// A file of content keys, for the essence and movies views: on each line a UUID and 32 hex digits
    #[arg(long, value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// A KDM that has content keys; may be repeated
    #[arg(long, value_name = "FILE", requires = "private_key")]
    kdm: Vec<PathBuf>,
    /// The private key of the KDMs' recipient, in PEM
    #[arg(long, value_name = "FILE", requires = "kdm")]
    private_key: Option<PathBuf>,
    #[command(flatten)]
    signing: Signing,
}

/// The options that say how requests to S3 are signed.
#[derive(clap::Args)]
#[group(multiple = false)]
pub(super) struct Signing {
    /// Sign no request to S3, as for a public bucket
    #[arg(long)]
    anonymous: bool,
    /// Ask this machine's metadata service for S3 credentials
    #[arg(long)]
    instance_role: bool,
    /// Use this profile of the AWS tools, whatever the environment says
    #[arg(long, value_name = "NAME")]
    aws_profile: Option<String>,
}

impl Signing {
    pub fn login(&self) -> Login {
        match &self.aws_profile {
            _ if self.anonymous => Login::Anonymous,
            _ if self.instance_role => Login::InstanceRole,
            profile => profile.clone().map_or(Login::Keys, Login::Profile),
        }
    }
}

impl Opening {
    pub fn options(&self) -> Result<Options> {
        let key = self
            .hmac_key
            .as_ref()
            .map(|path| std::fs::read(path).with_context(|| path.display().to_string()));
        ensure!(
            self.mhl.iter().all(|it| Address::of(it).is_none()),
            "--mhl takes only a local manifest"
        );
        let hmac_key = key.transpose()?.map(Into::into);
        let has_keys = !self.key_file.is_empty() || !self.kdm.is_empty();
        let keys = match self.view.is_of_media() {
            true => Keyring::load(&self.key_file, &self.kdm, self.private_key.as_deref())?,
            false => Keyring::default(),
        };
        if has_keys && keys.is_empty() {
            log::warn!("the keys are not used: only --view essence and --view movies decrypt");
        }
        Ok(Options {
            keys: keys.into(),
            view: self.view,
            recursive: self.recursive,
            object_folders: self.object_folders,
            manifests: self.mhl.clone(),
            hmac_key,
            login: self.signing.login(),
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
        Selection { purpose, only: self.only.clone(), ignore: self.ignore.clone(), shard: None }
    }
}

/// A source as it was given, but for any secrets.
pub(super) fn shown(source: &Path) -> String {
    Address::of(source).map_or_else(|| source.display().to_string(), |address| address.name())
}

/// Splits `SOURCE... LAST`. Declared as two arguments, clap would take no option between them.
pub(super) fn and_last<'a>(
    paths: &'a [PathBuf],
    what: &str,
) -> Result<(&'a [PathBuf], &'a PathBuf)> {
    let split = paths.split_last().filter(|(_, sources)| !sources.is_empty());
    let (last, sources) =
        split.with_context(|| format!("give the sources, and then the {what}"))?;
    ensure!(
        Address::of(last).is_none(),
        "{}: the {what} must be a local folder, and comes last",
        source_name(last)
    );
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
        let names: Vec<_> = sources.iter().map(|source| shown(source)).collect();
        log::warn!("{}: no package was found, so no file has a checksum", names.join(", "));
    }
    Ok(tree)
}
