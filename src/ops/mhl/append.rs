//! What a new generation is to record.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::digest::Algorithm;
use crate::format::mhl::Creator;
use crate::verify::Digests;

#[derive(Default)]
pub(crate) struct Append {
    pub algorithms: Vec<Algorithm>,
    pub folder_hashes: bool,
    pub detect_renames: bool,
    /// Record only these, and do not look for missing files.
    pub only: Vec<PathBuf>,
    pub patterns: Vec<String>,
    pub creator: Creator,
    /// The folder is a fresh copy. These are the digests of the files that were read back, by path.
    pub transferred: Option<HashMap<Vec<u8>, Digests>>,
    pub jobs: usize,
}
