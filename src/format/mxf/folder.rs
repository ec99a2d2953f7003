//! The essence view's folders: a track file or an edit, as plain media files.

use std::mem::discriminant;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::coding::Codec;
use super::cut::{Cutter, Frame, Pictures, Purpose};
use super::edit::{Edit, Lane, suffix};
use super::essence::{Essence, Media, Picture, PictureFormat};
use super::facts::{cut_facts, picture_facts, sound_facts, timing_facts};
use super::movie::silent_movie;
use super::remarks::Remarks;
use super::time::Timecode;
use super::wav::Sound;
use super::{MOST_TRACKS, Mxf, MxfCache, Rate, TrackKind, Unserved, wav};
use crate::storage::Content;
use crate::tree::{Body, Fact, Meta, NodeId, Nodes, Notes};

/// Builds the folder of everything stored in a track file, in no folder yet.
pub(crate) fn build_track_file(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    file: NodeId,
    mxf: &Mxf,
) -> NodeId {
    let (title, meta) = (nodes.location(file), nodes.meta(file));
    let mut builder = Builder::new(nodes, meta);
    let tracks: Vec<_> = mxf.metadata.stored_tracks().collect();
    if tracks.is_empty() {
        builder.remarks.leave_out(&Unserved::intact("it has no picture, sound or data track"));
    } else if tracks.len() > MOST_TRACKS {
        builder.remarks.fault(format!("it passes the limit of {MOST_TRACKS} tracks"));
        return builder.finish(&title);
    }
    let read = |(package, track)| {
        cache
            .essence(file, mxf, package, track)
            .inspect_err(|why| builder.remarks.leave_out(why))
            .ok()
    };
    let found: Vec<_> = tracks.into_iter().filter_map(read).collect();
    // The folder takes its attributes from the track that is added last, which should be the first.
    for (place, essence) in found.iter().enumerate().rev() {
        let is_alike =
            |&other: &usize| discriminant(&found[other].media) == discriminant(&essence.media);
        let [nth, count] = [place, found.len()].map(|end| (0..end).filter(is_alike).count());
        if let Err(cause) = builder.add_track(essence, &suffix(nth, count)) {
            builder.remarks.fault(format!("{} is left out: {cause:#}", essence.name));
        }
    }
    let (folder, umid) =
        (builder.finish(&title), mxf.metadata.identity().map(|umid| umid.to_string()));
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
    let mut builder = Builder::new(nodes, like);
    builder.timecode = edit.timecode;
    for kind in [TrackKind::Sound, TrackKind::Picture] {
        for (name, lane) in edit.named_lanes(kind).into_iter().rev() {
            // ProRes is shown in a movie of its own.
            let is_movie = lane.essences().next().is_some_and(
                |it| matches!(&it.media, Media::Picture(it) if it.format.codec == Codec::ProRes),
            );
            let purpose = if is_movie { Purpose::Movie } else { Purpose::Files };
            builder.remarks.on_lane(&name, lane, purpose);
            let mut cutter = Cutter::new(&mut cache.ranges_cut, purpose);
            match builder.add_lane(&name, lane, &mut cutter) {
                Ok(()) => builder.remarks.on_cut(&name, &cutter),
                Err(cause) => builder.remarks.fault(format!("{name} is left out: {cause:#}")),
            }
        }
    }
    builder.finish(&edit.title)
}

struct Builder<'a> {
    nodes: &'a mut Nodes,
    folder: NodeId,
    meta: Meta,
    timecode: Option<Timecode>,
    remarks: Remarks,
}

impl<'a> Builder<'a> {
    fn new(nodes: &'a mut Nodes, like: Meta) -> Self {
        let folder = nodes.create(Body::folder(), like.derived(true));
        Self {
            nodes,
            folder,
            meta: like.derived(false),
            timecode: None,
            remarks: Remarks::default(),
        }
    }

    fn finish(self, title: &str) -> NodeId {
        self.remarks.report(self.nodes, self.folder, self.folder, title);
        self.folder
    }

    fn add_track(&mut self, essence: &Essence, suffix: &str) -> Result<()> {
        self.timecode = essence.timecode;
        self.remarks.on_essence(essence);
        essence.damage.iter().for_each(|damage| self.remarks.fault(damage.clone()));
        match &essence.media {
            Media::Sound(sound) => self.add_sound(&format!("audio{suffix}"), sound, essence.rate),
            Media::Picture(picture) => {
                let mut pictures = Pictures::default();
                pictures.push_keys(0, picture.frames.all.iter().cloned());
                self.add_pictures(&format!("video{suffix}"), picture, essence.rate, pictures)?;
            }
            Media::Text(files) => {
                let add = |(name, content): &(String, Content)| {
                    self.add(self.folder, name, content.clone())
                };
                let files: Vec<_> = files.iter().map(add).collect();
                self.describe(&files, essence.rate, Vec::new());
            }
        }
        Ok(())
    }

    fn add_lane(&mut self, name: &str, lane: &Lane, cutter: &mut Cutter<'_>) -> Result<()> {
        let Some(first) = lane.essences().next() else { return Ok(()) };
        match (&first.media, lane.kind) {
            (Media::Sound(sound), TrackKind::Sound) => {
                self.add_sound(name, &cutter.sound(lane, sound)?, first.rate);
                Ok(())
            }
            (Media::Picture(picture), TrackKind::Picture) => {
                let pictures = cutter.pictures(lane, picture.format, first.rate)?;
                self.add_pictures(name, picture, first.rate, pictures)
            }
            _ => bail!("it refers to essence of another kind"),
        }
    }

    fn add(&mut self, folder: NodeId, name: &str, content: Content) -> NodeId {
        self.nodes.add(folder, name.as_bytes(), Body::File(content), self.meta)
    }

    /// Puts a track's attributes on its files and on the folder.
    fn describe(&mut self, files: &[NodeId], rate: Rate, mut facts: Vec<Fact>) {
        facts.extend(timing_facts(rate, self.timecode));
        let ledger = self.nodes.add_ledger(Arc::new(Notes { claims: Vec::new(), facts }));
        files.iter().chain([&self.folder]).for_each(|&node| self.nodes.note(node, ledger, 0));
    }

    fn add_sound(&mut self, name: &str, sound: &Sound, rate: Rate) {
        let file = self.add(self.folder, &format!("{name}.wav"), wav::file(sound, self.timecode));
        self.describe(&[file], rate, sound_facts(sound));
    }

    fn add_pictures(
        &mut self,
        name: &str,
        picture: &Picture,
        rate: Rate,
        pictures: Pictures,
    ) -> Result<()> {
        let (format, codec) = (picture.format, picture.format.codec);
        let facts = picture_facts(format).into_iter().chain(cut_facts(format, &pictures)).collect();
        let files = if codec.is_stills() {
            self.add_frames(name, format, pictures.frames)
        } else {
            let stream = match codec {
                Codec::ProRes => silent_movie(picture, rate, &pictures)?,
                _ => pictures.frames.into_iter().map(|frame| frame.bytes).collect(),
            };
            vec![self.add(self.folder, &format!("{name}.{}", codec.extension()), stream)]
        };
        self.describe(&files, rate, facts);
        Ok(())
    }

    fn add_frames(&mut self, name: &str, format: PictureFormat, frames: Vec<Frame>) -> Vec<NodeId> {
        let own = match name {
            "video" => self.folder,
            _ => self.nodes.folder(self.folder, name.as_bytes()),
        };
        let folders = match format.is_stereoscopic {
            true => ["left", "right"].map(|eye| self.nodes.folder(own, eye.as_bytes())).into(),
            false => vec![own],
        };
        let (eyes, extension) = (folders.len(), format.codec.extension());
        self.nodes.reserve(frames.len());
        let add = |Frame { bytes, place, .. }| {
            let place = place as usize;
            self.add(folders[place % eyes], &format!("{:06}.{extension}", place / eyes), bytes)
        };
        frames.into_iter().map(add).collect()
    }
}
