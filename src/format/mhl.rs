//! ASC MHL 1.0 histories, collections and stand-alone manifests, and legacy MHL 1.x.

mod baseline;
mod chain;
mod consistency;
mod enclosing;
mod folder_hash;
mod generation;
mod history;
mod ignore;
mod ledger;
mod legacy;
mod lineage;
mod manifest;
mod nesting;
mod opener;
mod scopes;
mod siting;
mod standalone;
mod tracing;
mod write;

pub(crate) use chain::{ChainEntry, read_chain, write_chain};
pub(crate) use enclosing::{apply_enclosing_histories, enclosing_advice, enclosing_scopes};
pub(crate) use folder_hash::FolderHash;
pub(crate) use generation::Generation;
pub(crate) use history::{Damage, History};
pub(crate) use ignore::{DEFAULT_PATTERNS, IgnoreList, distinct, pass_down, pass_up};
pub(crate) use lineage::Lineage;
pub(crate) use manifest::{Action, Author, Creator, Hash, Manifest, Record, Reference, is_wrapped};
pub(super) use opener::Mhl;
pub(crate) use scopes::{Scope, apply_histories, apply_standalone};
pub(crate) use siting::find_scope;
pub(crate) use standalone::{apply_found, load_given};

use crate::digest::Algorithm;

/// The folder that holds a history, at the top of its scope (§5.3.1).
pub(crate) const FOLDER: &str = "ascmhl";
pub(crate) const CHAIN: &str = "ascmhl_chain.xml";
pub(crate) const COLLECTION: &str = "ascmhl_collection.xml";

/// Those that some tools write as well. They are read, and never written in a history.
const OTHER_ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Sha224, Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512];

/// The algorithms of appendix D, in the order that the schema requires.
pub(crate) const ALGORITHMS: [Algorithm; 6] = [
    Algorithm::C4,
    Algorithm::Md5,
    Algorithm::Sha1,
    Algorithm::Xxh128,
    Algorithm::Xxh3,
    Algorithm::Xxh64,
];
