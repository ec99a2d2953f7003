//! The essence view's folders: a track file or an edit, as plain media files.

use std::collections::HashSet;
use std::mem::discriminant;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::cut::{Cutter, Pictures};
use super::edit::{Edit, Lane, Piece};
use super::essence::{Codec, Essence, Media, PictureFormat};
use super::time::Timecode;
use super::wav::Pcm;
use super::{MOST_TRACKS, Mxf, MxfCache, Rate, TrackKind, Unserved};
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, Meta, NodeId, Nodes, Notes};

/// Builds the folder of everything stored in a track file, in no folder yet.
pub(crate) fn build_track_file(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    file: NodeId,
    mxf: &Mxf,
) -> NodeId {
    let (title, meta) = (nodes.location(file), nodes.meta(file));
    let mut builder = Builder::new(nodes, meta, &title);
    let tracks: Vec<_> = mxf.metadata.stored_tracks().collect();
    if tracks.is_empty() {
        builder.leave_out(&Unserved::intact("it has no picture, sound or data track"));
    } else if tracks.len() > MOST_TRACKS {
        builder.fault(&format!("it passes the limit of {MOST_TRACKS} tracks"));
        return builder.folder;
    }
    let read = |(package, track)| {
        cache.essence(file, mxf, package, track).inspect_err(|why| builder.leave_out(why)).ok()
    };
    let found: Vec<_> = tracks.into_iter().filter_map(read).collect();
    // The folder takes its attributes from the track that is added last, which should be the first.
    for (place, essence) in found.iter().enumerate().rev() {
        let is_alike =
            |&other: &usize| discriminant(&found[other].media) == discriminant(&essence.media);
        let [nth, count] = [place, found.len()].map(|end| (0..end).filter(is_alike).count());
        builder.add_track(essence, &suffix(nth, count));
    }
    let (folder, umid) = (builder.folder, mxf.metadata.identity().map(|umid| umid.to_string()));
    nodes.state(folder, Fact::known([("mxf.umid", umid)]));
    folder
}

/// Builds the folder of an edit as it plays, in no folder yet.
pub(crate) fn build_edit(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    edit: &Edit,
    like: Meta,
) -> NodeId {
    let mut builder = Builder::new(nodes, like, &edit.title);
    builder.timecode = edit.timecode;
    for kind in [TrackKind::Sound, TrackKind::Picture] {
        let lanes: Vec<_> = edit.lanes.iter().filter(|lane| lane.kind == kind).collect();
        for (nth, lane) in lanes.iter().enumerate().rev() {
            let name = match lane.eye {
                Some(eye) => eye.into(),
                None if kind == TrackKind::Sound => format!("audio{}", nth + 1),
                None => format!("video{}", suffix(nth, lanes.len())),
            };
            builder.report_holes(&name, lane);
            if let Err(cause) = builder.add_lane(&name, lane, Cutter::new(&mut cache.ranges_cut)) {
                builder.fault(&format!("{name} is left out: {cause:#}"));
            }
        }
    }
    builder.folder
}

/// What tells the `nth` of `count` tracks of a kind from the others.
fn suffix(nth: usize, count: usize) -> String {
    if count > 1 { (nth + 1).to_string() } else { String::new() }
}

struct Builder<'a> {
    nodes: &'a mut Nodes,
    folder: NodeId,
    meta: Meta,
    title: &'a str,
    timecode: Option<Timecode>,
    /// Many clips, or interleaved tracks, have the same things wrong with them.
    said: HashSet<String>,
}

impl<'a> Builder<'a> {
    fn new(nodes: &'a mut Nodes, like: Meta, title: &'a str) -> Self {
        let folder = nodes.create(Body::folder(), like.derived(true));
        Self {
            nodes,
            folder,
            meta: like.derived(false),
            title,
            timecode: None,
            said: HashSet::new(),
        }
    }

    fn fault(&mut self, text: &str) {
        if self.said.insert(text.into()) {
            self.nodes.error(self.folder, format!("{}: {text}", self.title));
            self.nodes.mark(self.folder, Mark::Incomplete);
        }
    }

    fn warn(&mut self, text: &str) {
        if self.said.insert(text.into()) {
            self.nodes.warn(self.folder, format!("{}: {text}", self.title));
        }
    }

    fn leave_out(&mut self, why: &Unserved) {
        let text = format!("{}, so it is left out", why.reason);
        if why.is_damage { self.fault(&text) } else { self.warn(&text) }
    }

    fn add_track(&mut self, essence: &Essence, suffix: &str) {
        self.timecode = essence.timecode;
        essence.damage.iter().for_each(|damage| self.fault(damage));
        match &essence.media {
            Media::Sound(pcm, samples) => {
                self.add_sound(&format!("audio{suffix}"), *pcm, essence.rate, samples.clone());
            }
            Media::Picture(picture) => {
                let frames = (0..).zip(picture.frames.all.iter().cloned()).collect();
                let pictures = Pictures { frames, keep: Vec::new() };
                self.add_pictures(
                    &format!("video{suffix}"),
                    picture.format,
                    essence.rate,
                    pictures,
                );
            }
            Media::Text(files) => {
                let add = |(name, content): &(String, Content)| {
                    self.add(self.folder, name, content.clone())
                };
                let files: Vec<_> = files.iter().map(add).collect();
                self.describe(&files, essence.rate, Vec::new());
            }
        }
    }

    fn report_holes(&mut self, name: &str, lane: &Lane) {
        for piece in &lane.pieces {
            match piece {
                Piece::Unavailable(_, why) => self.leave_out(why),
                Piece::Gap(_) if lane.kind == TrackKind::Picture => {
                    self.warn(&format!("{name} has a gap, for which there are no frames"));
                }
                Piece::Gap(_) => {}
                Piece::Clip { essence, .. } => {
                    if let Some(damage) = &essence.damage {
                        self.fault(&format!("{name} is cut from a damaged track file: {damage}"));
                    }
                }
            }
        }
    }

    fn add_lane(&mut self, name: &str, lane: &Lane, mut cutter: Cutter<'_>) -> Result<()> {
        let Some(first) = lane.essences().next() else { return Ok(()) };
        match (&first.media, lane.kind) {
            (Media::Sound(pcm, _), TrackKind::Sound) => {
                self.add_sound(name, *pcm, first.rate, cutter.sound(lane, *pcm)?);
            }
            (Media::Picture(picture), TrackKind::Picture) => {
                let pictures = cutter.pictures(lane, picture.format, first.rate)?;
                self.add_pictures(name, picture.format, first.rate, pictures);
            }
            _ => bail!("it refers to essence of another kind"),
        }
        cutter.faults.iter().for_each(|fault| self.fault(&format!("{name}: {fault}")));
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

    fn add_pictures(&mut self, name: &str, format: PictureFormat, rate: Rate, pictures: Pictures) {
        let facts = picture_facts(format, &pictures);
        let files = match format.codec {
            Codec::Jpeg2000 => self.add_frames(name, format.is_stereoscopic, pictures.frames),
            codec => {
                let name = format!("{name}.{}", if codec == Codec::Dv { "dv" } else { "m2v" });
                let stream = pictures.frames.into_iter().map(|(_, frame)| frame).collect();
                vec![self.add(self.folder, &name, stream)]
            }
        };
        self.describe(&files, rate, facts);
    }

    fn add_frames(
        &mut self,
        name: &str,
        is_stereoscopic: bool,
        frames: Vec<(u64, Content)>,
    ) -> Vec<NodeId> {
        let own = match name {
            "video" => self.folder,
            _ => self.nodes.folder(self.folder, name.as_bytes()),
        };
        let folders = match is_stereoscopic {
            true => ["left", "right"].map(|eye| self.nodes.folder(own, eye.as_bytes())).into(),
            false => vec![own],
        };
        let eyes = folders.len() as u64;
        self.nodes.reserve(frames.len());
        let add = |(number, frame): (u64, Content)| {
            self.add(folders[(number % eyes) as usize], &format!("{:06}.j2c", number / eyes), frame)
        };
        frames.into_iter().map(add).collect()
    }
}

fn picture_facts(format: PictureFormat, Pictures { frames, keep }: &Pictures) -> Vec<Fact> {
    let eyes = if format.is_stereoscopic { 2 } else { 1 };
    let lead_out = keep.last().map(|(first, count)| frames.len().saturating_sub(first + count));
    let runs: Vec<_> = keep.iter().map(|(first, count)| format!("{first}+{count}")).collect();
    Fact::known([
        ("mxf.width", format.size.map(|size| size.0.to_string())),
        ("mxf.height", format.size.map(|size| size.1.to_string())),
        ("mxf.frames", Some((frames.len() / eyes).to_string())),
        ("mxf.lead_in", keep.first().map(|(first, _)| first.to_string())),
        ("mxf.lead_out", lead_out.map(|count| count.to_string())),
        ("mxf.keep", (!runs.is_empty()).then(|| runs.join(" "))),
    ])
}
