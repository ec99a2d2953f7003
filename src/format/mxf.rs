//! The Material Exchange Format (ST 377-1): its structure, and its essence as plain media.

mod coding;
mod crypt;
mod cut;
mod d10;
mod digest;
mod edit;
mod elements;
mod essence;
mod facts;
mod folder;
mod frames;
mod gop;
mod guard;
mod index;
mod klv;
mod layout;
mod metadata;
mod movie;
mod partition;
mod remarks;
mod sets;
mod sieve;
mod stream;
mod time;
mod units;
mod wav;
mod wholeness;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

pub(crate) use digest::mxf_digest;
pub(crate) use edit::{Edit, Lane, Piece};
pub(crate) use essence::Essence;
pub(crate) use folder::{build_edit, build_track_file};
pub(crate) use klv::{is_mxf, starts_as_mxf};
pub(crate) use metadata::{Component, MxfPackage, Track, TrackKind, Umid};
pub(crate) use movie::{add_movie, lone_edit};
pub(crate) use sieve::EssenceSieve;
pub(crate) use time::{Rate, Seconds, Timecode};
pub(crate) use wholeness::TrackFile;

use super::keys::Keyring;
use super::opening::{Options, View};
use crate::storage::Content;
use crate::tree::{NodeId, Nodes};
use metadata::Metadata;
use partition::Partition;

/// The most frames in one track or cut: 46 hours at 24 a second.
const MOST_FRAMES: u64 = 4_000_000;
/// The most tracks in one file or edit.
pub(crate) const MOST_TRACKS: usize = 1024;
/// The most elements in one stream, and the most frames in all the cuts of a view.
const MOST_RANGES: usize = 20_000_000;

pub(crate) struct Mxf {
    content: Content,
    pub run_in: u64,
    partitions: Vec<Partition>,
    /// The ranges of the file that make up each stream.
    bodies: HashMap<u32, Vec<Range<u64>>>,
    /// The frames of the streams that have been searched.
    found: RefCell<HashMap<u32, elements::Found>>,
    pub metadata: Metadata,
    /// Why the partitions may not be all that there are.
    damage: Option<String>,
}

impl Mxf {
    pub fn open(content: &Content) -> Result<Self> {
        let run_in = klv::run_in(content)?.context("it is not an MXF file")?;
        let content = content.slice(run_in, u64::MAX);
        let (partitions, damage) = partition::find_all(&content)?;
        // The latest closed and complete copy is the best; an open header may lack durations.
        let mut copies: Vec<_> =
            partitions.iter().filter(|partition| partition.header_len > 0).collect();
        copies.sort_by_key(|partition| partition.status_rank());
        let mut read =
            copies.into_iter().rev().map(|partition| Metadata::read(&content, partition));
        let best = read.next().context("it has no header metadata")?;
        let metadata = best.or_else(|cause| read.find_map(Result::ok).ok_or(cause))?;
        let mut bodies = HashMap::<_, Vec<_>>::new();
        for partition in partitions.iter().filter(|partition| !partition.body().is_empty()) {
            bodies.entry(partition.body_sid).or_default().push(partition.body());
        }
        Ok(Self {
            content,
            run_in,
            partitions,
            bodies,
            found: RefCell::default(),
            metadata,
            damage,
        })
    }

    /// Whether it holds essence of its own, as a track file does and a version file does not.
    pub fn has_essence(&self) -> bool {
        self.partitions.iter().any(|partition| partition.body_sid != 0 && !partition.is_generic)
    }

    /// Such as `OP1a`.
    pub fn pattern(&self) -> String {
        match self.partitions[0].pattern {
            [0x10, _] => "OP-Atom".into(),
            [item @ 1..=3, package @ 1..=3] => {
                format!("OP{item}{}", char::from(b'a' + package - 1))
            }
            _ => "an unknown operational pattern".into(),
        }
    }

    /// Whether some copy of its metadata is marked as closed and complete.
    pub fn is_finished(&self) -> bool {
        self.partitions.iter().any(|partition| partition.header_len > 0 && partition.is_finished())
    }

    pub fn has_index(&self) -> bool {
        self.partitions.iter().any(|partition| !partition.index().is_empty())
    }

    pub fn alignment(&self) -> u32 {
        self.partitions[0].kag
    }
}

/// What the user's options mean for reading a track.
#[derive(Default)]
struct Reading {
    keys: Arc<Keyring>,
    is_for_movies: bool,
}

/// Reads each MXF file, and each of its tracks, once however many versions use it.
#[derive(Default)]
pub(crate) struct MxfCache {
    reading: Reading,
    files: HashMap<NodeId, Result<Rc<Mxf>, String>>,
    tracks: HashMap<(NodeId, Umid, u32), Result<Rc<Essence>, Unserved>>,
    /// How many frames and runs of samples have been put into cuts.
    ranges_cut: usize,
}

/// Why a track is left out.
#[derive(Clone, Debug)]
pub(crate) struct Unserved {
    pub reason: String,
    /// It is broken, rather than encrypted or of an unknown kind.
    pub is_damage: bool,
}

impl Unserved {
    fn intact(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), is_damage: false }
    }

    /// Says which file the reason is about.
    pub fn of(self, name: &str) -> Self {
        Self { reason: format!("{name}: {}", self.reason), ..self }
    }
}

impl From<anyhow::Error> for Unserved {
    fn from(cause: anyhow::Error) -> Self {
        Self { reason: format!("{cause:#}"), is_damage: true }
    }
}

impl MxfCache {
    pub fn new(options: &Options) -> Self {
        let reading =
            Reading { keys: options.keys.clone(), is_for_movies: options.view == View::Movies };
        Self { reading, ..Self::default() }
    }

    pub fn file(&mut self, nodes: &Nodes, node: NodeId) -> Result<Rc<Mxf>> {
        let open = || Mxf::open(nodes.content(node).context("it is not a file")?).map(Rc::new);
        self.files
            .entry(node)
            .or_insert_with(|| open().map_err(|cause| format!("{cause:#}")))
            .clone()
            .map_err(|cause| anyhow!(cause))
    }

    pub fn essence(
        &mut self,
        node: NodeId,
        mxf: &Mxf,
        package: &MxfPackage,
        track: &Track,
    ) -> Result<Rc<Essence>, Unserved> {
        let read = || Essence::read(mxf, package, track, &self.reading).map(Rc::new);
        self.tracks.entry((node, package.umid, track.id)).or_insert_with(read).clone()
    }
}
