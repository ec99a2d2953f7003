//! An MXF file that no version or playlist uses, as an edit of its own tracks.

use crate::format::mxf::essence::Media;
use crate::format::mxf::{
    Component, Edit, Essence, Lane, MOST_TRACKS, Mxf, MxfCache, MxfPackage, Piece, Seconds, Track,
    TrackKind, Unserved,
};
use crate::tree::NodeId;

impl Mxf {
    /// Whether its material package is a cut of several pieces, as a version file's is.
    pub fn is_edited(&self) -> bool {
        self.metadata
            .material()
            .is_some_and(|it| it.tracks.iter().any(|track| track.components.len() > 1))
    }
}

/// Every track that the file stores, trimmed as its material package says. Unlike a version's, that
/// package may be unfinished, or name tracks that are in other files.
pub(crate) fn lone_edit(cache: &mut MxfCache, file: NodeId, mxf: &Mxf, title: String) -> Edit {
    let material = mxf.metadata.material();
    let timecode =
        material.and_then(|it| it.timecode).or_else(|| mxf.metadata.stored().next()?.timecode);
    let mut edit = Edit { title, timecode, ..Edit::default() };
    for (package, track) in mxf.metadata.stored_tracks().take(MOST_TRACKS) {
        let essence = cache.essence(file, mxf, package, track);
        if track.kind == TrackKind::Data {
            edit.left_out.push(essence.map_or_else(
                |why| why.reason,
                |it| format!("{} has no place in a movie", it.name),
            ));
            continue;
        }
        let mut lane = Lane::new(track.kind, None);
        lane.push(match essence {
            Ok(essence) => {
                let (start, duration) = played(material, package, track, &essence);
                match duration {
                    Seconds::ZERO => Piece::Unavailable(
                        track.rate.time(1),
                        Unserved::intact(format!("{} is empty", essence.name)),
                    ),
                    _ => Piece::Clip { essence, start, duration, repeats: 1 },
                }
            }
            Err(why) => Piece::Unavailable(track.rate.time(1), why),
        });
        edit.lanes.push(lane);
    }
    edit
}

/// The start and the duration of what is played.
fn played(
    material: Option<&MxfPackage>,
    package: &MxfPackage,
    track: &Track,
    essence: &Essence,
) -> (Seconds, Seconds) {
    let clip = |played: &Track| match played.components[..] {
        [Component::Clip { package: umid, track: id, start, duration }]
            if (umid, id) == (package.umid, track.id) =>
        {
            Some((played.rate, start, duration.filter(|&it| it > 0)))
        }
        _ => None,
    };
    let (rate, start, duration) =
        material.and_then(|it| it.tracks.iter().find_map(clip)).unwrap_or((track.rate, 0, None));
    let start = track.stored_time(rate.time(start)).unwrap_or(Seconds::ZERO);
    let (stored, is_sound) = match &essence.media {
        Media::Sound(sound) => (sound.pcm.rate.time(sound.samples.len() / sound.pcm.block()), true),
        Media::Picture(it) => {
            (essence.rate.time((it.frames.all.len() / it.format.per_unit) as u64), false)
        }
        Media::Text(_) => (Seconds::ZERO, false),
    };
    let rest = stored.minus(start);
    // A duration that counts frames is only the nearest to that of the sound.
    let is_near =
        |stated: &Seconds| is_sound && rest.max(*stated).minus(rest.min(*stated)) < rate.time(1);
    (start, duration.map(|units| rate.time(units)).filter(|it| !is_near(it)).unwrap_or(rest))
}
