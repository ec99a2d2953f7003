//! What the user can say about how sources are opened.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use crate::format::keys::Keyring;
use crate::storage::{Content, Login};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum View {
    /// The packages' own files; a Collected Set at its newest version
    #[default]
    Files,
    /// Each version or playlist as a self-contained package
    Versions,
    /// MXF track files, versions and playlists as plain media
    Essence,
    /// Each playlist, version and lone MXF file as one QuickTime movie
    Movies,
    /// AXF metadata containers and each structure's XML
    Metadata,
}

impl View {
    /// Whether it shows what is inside MXF files.
    pub fn is_of_media(self) -> bool {
        matches!(self, Self::Essence | Self::Movies)
    }

    /// What sources lack if this view of them is empty.
    pub fn lack(self) -> &'static str {
        match self {
            Self::Files => "nothing",
            Self::Versions => {
                "no AXF object, AS-02 version file or composition playlist, so they have no versions"
            }
            Self::Essence => "no MXF file, so they have no essence to show",
            Self::Movies => "no playlist, version file or MXF file, so they make no movie",
            Self::Metadata => "no AXF object, and only those have a metadata view",
        }
    }
}

/// What the folder of each AXF object is named after.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum ObjectFolders {
    /// Its ObjectName, or its UUID if it has none
    Name,
    /// Its UUID
    Uuid,
}

#[derive(Clone, Default)]
pub(crate) struct Options {
    pub view: View,
    /// Give every AXF object a folder, even one that is alone.
    pub object_folders: Option<ObjectFolders>,
    /// The tree is to be copied and sealed, so each folder is treated as if it were sealed already.
    pub is_for_sealing: bool,
    /// Also open the packages inside AXF objects and MHL scopes.
    pub recursive: bool,
    /// Do not look into the files of AXF objects at all, since their bytes are not at hand.
    pub is_shallow: bool,
    /// Manifests kept apart from their media.
    pub manifests: Vec<PathBuf>,
    pub hmac_key: Option<Arc<[u8]>>,
    pub keys: Arc<Keyring>,
    pub login: Login,
    /// A composition that needs assets which no source has is an error.
    pub needs_complete: bool,
    /// Check every AXF container and track file's structure now, not when its folder is checked.
    pub check_containers: bool,
    /// The files are about to be read, by a plan that can take the containers between them in passing.
    pub reads_files: bool,
    /// How many files may be read at once; `None` leaves it to the medium.
    pub jobs: Option<NonZeroUsize>,
    /// Read AS-02 version files and components, to describe and audit them.
    pub audit_bundles: bool,
}

impl Options {
    /// In the other views, what is read is not what lies on the medium.
    pub fn will_read_all(&self) -> bool {
        self.reads_files && self.view == View::Files
    }

    /// How many files may be read at once where this one is.
    pub fn readers(&self, file: &Content) -> usize {
        let medium = || file.backings().next().map(|it| it.place().medium).unwrap_or_default();
        self.jobs.map_or_else(|| medium().readers(), NonZeroUsize::get)
    }
}
