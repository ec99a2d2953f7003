//! The essence view's folders: a track file or an edit, as plain media files.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;

use super::cut::{self, Edit, Lane, Pictures, Piece};
use super::essence::{Codec, Essence, Media, PictureFormat};
use super::time::Timecode;
use super::wav::Pcm;
use super::{Mxf, MxfCache, Rate, TrackKind, Unserved};
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, Meta, NodeId, Nodes, Notes};

/// All the edits in one view together make no more nodes than this.
const MOST_NODES: usize = 20_000_000;

struct Builder<'a> {
    nodes: &'a mut Nodes,
    folder: NodeId,
    meta: Meta,
    title: &'a str,
    timecode: Option<Timecode>,
}

/// The name of the `nth` of `count` tracks of a kind.
fn numbered(kind: &str, nth: usize, count: usize) -> String {
    if count > 1 { format!("{kind}{}", nth + 1) } else { kind.into() }
}

/// Builds the folder of everything stored in a track file, in no folder yet.
pub(crate) fn build_track_file(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    file: NodeId,
    mxf: &Mxf,
) -> NodeId {
    let (title, meta) = (nodes.location(file), nodes.meta(file));
    let mut builder = Builder::new(nodes, meta, &title);
    let mut found: Vec<Rc<Essence>> = Vec::new();
    for package in mxf.metadata.stored() {
        for track in &package.tracks {
            match cache.essence(file, mxf, package, track) {
                Ok(essence) => found.push(essence),
                Err(why) => builder.leave_out(&why),
            }
        }
    }
    if mxf.metadata.stored().all(|package| package.tracks.is_empty()) {
        builder.leave_out(&Unserved {
            reason: "it has no picture, sound or data track".into(),
            is_damage: false,
        });
    }
    let kind = |essence: &Essence| std::mem::discriminant(&essence.media);
    // The folder takes its attributes from the track that is added last, which should be the first.
    for (place, essence) in found.iter().enumerate().rev() {
        let of_kind =
            |list: &[Rc<Essence>]| list.iter().filter(|other| kind(other) == kind(essence)).count();
        let (nth, count) = (of_kind(&found[..place]), of_kind(&found));
        builder.timecode = essence.timecode;
        essence.damage.iter().for_each(|damage| builder.fault(damage));
        match &essence.media {
            Media::Sound(pcm, samples) => builder.add_sound(
                &numbered("audio", nth, count),
                *pcm,
                essence.rate,
                samples.clone(),
            ),
            Media::Picture(picture) => {
                let frames = (0..picture.frames.len())
                    .map(|at| (at as u64, picture.frames.frame(at)))
                    .collect();
                let pictures = Pictures { frames, keep: Vec::new() };
                builder.add_pictures(
                    &numbered("video", nth, count),
                    picture.format,
                    essence.rate,
                    pictures,
                );
            }
            Media::Text(files) => {
                for (name, content) in files {
                    let file = builder.add(builder.folder, name, content.clone());
                    builder.describe(&[file], essence.rate, Vec::new());
                }
            }
        }
    }
    let folder = builder.folder;
    nodes.state(
        folder,
        Fact::known([("mxf.umid", mxf.metadata.identity().map(|umid| umid.to_string()))]),
    );
    folder
}

/// Builds the folder of an edit as it plays, in no folder yet.
pub(crate) fn build_edit(nodes: &mut Nodes, edit: &Edit, like: Meta) -> NodeId {
    let mut builder = Builder::new(nodes, like, &edit.title);
    builder.timecode = edit.timecode;
    for kind in [TrackKind::Sound, TrackKind::Picture] {
        let lanes: Vec<_> = edit.lanes.iter().filter(|lane| lane.kind == kind).collect();
        for (nth, lane) in lanes.iter().enumerate().rev() {
            let name = match kind {
                TrackKind::Sound => format!("audio{}", nth + 1),
                _ => numbered("video", nth, lanes.len()),
            };
            if let Err(cause) = builder.add_lane(&name, lane) {
                builder.fault(&format!("{name} is left out: {cause:#}"));
            }
        }
    }
    builder.folder
}

impl<'a> Builder<'a> {
    fn new(nodes: &'a mut Nodes, like: Meta, title: &'a str) -> Self {
        let folder = nodes.create(Body::folder(), like.derived(true));
        Self { nodes, folder, meta: like.derived(false), title, timecode: None }
    }

    fn fault(&mut self, text: &str) {
        self.nodes.error(self.folder, format!("{}: {text}", self.title));
        self.nodes.mark(self.folder, Mark::Incomplete);
    }

    fn leave_out(&mut self, why: &Unserved) {
        let text = format!("{}, so it is left out", why.reason);
        if why.is_damage {
            self.fault(&text)
        } else {
            self.nodes.warn(self.folder, format!("{}: {text}", self.title))
        }
    }

    fn add_lane(&mut self, name: &str, lane: &Lane) -> Result<()> {
        anyhow::ensure!(
            self.nodes.count() < MOST_NODES,
            "the view passes the limit of {MOST_NODES} files"
        );
        let mut said = std::collections::HashSet::new();
        for piece in &lane.pieces {
            match piece {
                Piece::Unavailable(_, why) if said.insert(&*why.reason) => self.leave_out(why),
                Piece::Gap(_) if lane.kind == TrackKind::Picture && said.insert("") => {
                    self.nodes.warn(
                        self.folder,
                        format!("{}: {name} has a gap, for which there are no frames", self.title),
                    );
                }
                _ => {}
            }
        }
        let Some(first) = lane.essences().next() else { return Ok(()) };
        let mut faults = Vec::new();
        match &first.media {
            Media::Sound(pcm, _) if lane.kind == TrackKind::Sound => {
                let samples = cut::sound(lane, *pcm, &mut faults)?;
                self.add_sound(name, *pcm, first.rate, samples);
            }
            Media::Picture(picture) if lane.kind == TrackKind::Picture => {
                let pictures = cut::pictures(lane, picture.format, first.rate, &mut faults)?;
                self.add_pictures(name, picture.format, first.rate, pictures);
            }
            _ => anyhow::bail!("it refers to essence of another kind"),
        }
        faults.dedup();
        faults.iter().for_each(|fault| self.fault(&format!("{name}: {fault}")));
        Ok(())
    }

    fn add(&mut self, folder: NodeId, name: &str, content: Content) -> NodeId {
        self.nodes.add(folder, name.as_bytes(), Body::File(content), self.meta)
    }

    /// Puts a track's attributes on its files and on the folder.
    fn describe(&mut self, files: &[NodeId], rate: Rate, mut facts: Vec<Fact>) {
        facts.push(Fact::new("mxf.edit_rate", rate));
        facts.extend(self.timecode.map(|timecode| Fact::new("mxf.timecode", timecode)));
        let ledger = self.nodes.add_ledger(Arc::new(Notes { claims: Vec::new(), facts }));
        files.iter().chain([&self.folder]).for_each(|&node| self.nodes.note(node, ledger, 0));
    }

    fn add_sound(&mut self, name: &str, pcm: Pcm, rate: Rate, samples: Content) {
        let facts = vec![
            Fact::new("mxf.channels", pcm.channels),
            Fact::new("mxf.sample_rate", pcm.rate.rounded()),
            Fact::new("mxf.bits", pcm.bits()),
            Fact::new("mxf.samples", samples.len() / pcm.block()),
        ];
        let file = self.add(self.folder, &format!("{name}.wav"), pcm.wav(samples));
        self.describe(&[file], rate, facts);
    }

    fn add_pictures(
        &mut self,
        name: &str,
        format: PictureFormat,
        rate: Rate,
        Pictures { frames, keep }: Pictures,
    ) {
        let eyes = if format.is_stereoscopic { 2 } else { 1 };
        let runs: Vec<_> = keep.iter().map(|(first, count)| format!("{first}+{count}")).collect();
        let facts = Fact::known([
            ("mxf.width", format.size.map(|size| size.0.to_string())),
            ("mxf.height", format.size.map(|size| size.1.to_string())),
            ("mxf.frames", Some((frames.len() / eyes).to_string())),
            ("mxf.lead_in", keep.first().map(|(first, _)| first.to_string())),
            (
                "mxf.lead_out",
                keep.last()
                    .map(|(first, count)| frames.len().saturating_sub(first + count).to_string()),
            ),
            ("mxf.keep", Some(runs.join(" "))),
        ]);
        let files = match format.codec {
            Codec::Jpeg2000 => self.add_frames(name, eyes as u64, frames),
            codec => {
                let name = format!("{name}.{}", if codec == Codec::Dv { "dv" } else { "m2v" });
                vec![self.add(
                    self.folder,
                    &name,
                    frames.into_iter().map(|(_, frame)| frame).collect(),
                )]
            }
        };
        self.describe(&files, rate, facts);
    }

    fn add_frames(&mut self, name: &str, eyes: u64, frames: Vec<(u64, Content)>) -> Vec<NodeId> {
        let own = if name == "video" {
            self.folder
        } else {
            self.nodes.folder(self.folder, name.as_bytes())
        };
        let folders = if eyes == 2 {
            [&b"left"[..], b"right"].map(|eye| self.nodes.folder(own, eye))
        } else {
            [own; 2]
        };
        self.nodes.reserve(frames.len());
        let add = |(number, frame): (u64, Content)| {
            self.add(folders[(number % eyes) as usize], &format!("{:06}.j2c", number / eyes), frame)
        };
        frames.into_iter().map(add).collect()
    }
}
