//! A composition playlist as an edit of its track files.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, ensure};

use super::library::Library;
use super::playlist::{Reel, Track};
use super::{Asset, Clip, Dcp, Playlist};
use crate::format::mxf::{Edit, Lane, MOST_TRACKS, MxfCache, Piece, Seconds, TrackKind, Unserved};
use crate::format::xml::urn;
use crate::tree::Nodes;

/// A track that a reel lacks, or that ends before its reel does, has a gap there.
pub(crate) fn edit(
    nodes: &Nodes,
    cache: &mut MxfCache,
    library: &Library<'_>,
    playlist: &Playlist,
    home: &Dcp,
) -> Result<Edit> {
    let (mut lanes, mut reels, mut start) = (Vec::new(), Vec::new(), Seconds::ZERO);
    for reel in &playlist.reels {
        reels.push(start);
        let (limit, mut end) = (picture_duration(reel), start);
        for track in reel.tracks.iter().filter(|track| track.kind != TrackKind::Data) {
            let lane = lane_of(&mut lanes, track)?;
            lane.pad_to(start);
            for clip in &track.clips {
                let duration = clip.time()?;
                let duration = limit.map_or(duration, |limit| limit.min(duration));
                let asset = library.played(nodes, clip, home).map(|(_, asset)| asset);
                lane.push(piece(nodes, cache, asset, track.kind, clip, duration).unwrap_or_else(
                    |why| {
                        let name = asset
                            .map_or(urn(clip.asset), |it| String::from_utf8_lossy(&it.path).into());
                        Piece::Unavailable(duration.times(clip.repeats), why.of(&name))
                    },
                ));
            }
            end = end.max(lane.duration());
        }
        start = end;
    }
    let mut lanes: Vec<_> = lanes.into_iter().map(|(_, lane)| lane).collect();
    lanes.iter_mut().for_each(|lane| lane.pad_to(start));
    let data =
        playlist.reels.iter().flat_map(|reel| &reel.tracks).filter(|it| it.kind == TrackKind::Data);
    let labels: BTreeSet<_> = data.map(|track| &track.label).collect();
    let left_out = labels.iter().map(|it| format!("its {it} has no place in a movie")).collect();
    Ok(Edit { title: playlist.name(), timecode: playlist.timecode, lanes, reels, left_out })
}

/// A DCP's reel lasts as long as its picture. Longer sound would put the later reels out of step.
fn picture_duration(reel: &Reel) -> Option<Seconds> {
    let picture = reel.tracks.iter().find(|track| track.kind == TrackKind::Picture);
    picture.filter(|_| !reel.is_segment)?.clips.first()?.time().ok()
}

/// The lane that continues a track from earlier reels, or a new one.
fn lane_of<'a, 'b>(lanes: &'a mut Vec<(&'b str, Lane)>, track: &'b Track) -> Result<&'a mut Lane> {
    let known = lanes.iter().position(|(key, lane)| *key == track.key && lane.eye == track.eye);
    let place = known.unwrap_or(lanes.len());
    if known.is_none() {
        ensure!(place < MOST_TRACKS, "it passes the limit of {MOST_TRACKS} tracks");
        lanes.push((&track.key, Lane::new(track.kind, track.eye)));
    }
    Ok(&mut lanes[place].1)
}

fn piece(
    nodes: &Nodes,
    cache: &mut MxfCache,
    asset: Option<&Asset>,
    kind: TrackKind,
    clip: &Clip,
    duration: Seconds,
) -> Result<Piece, Unserved> {
    let node = asset.context("it is in none of the packages given")?.node;
    let mxf = cache.file(nodes, node)?;
    let found = mxf.metadata.stored_tracks().find(|(_, track)| track.kind == kind);
    let (package, track) =
        found.context("it has no track of the kind that the playlist uses it for")?;
    let essence = cache.essence(node, &mxf, package, track)?;
    let rate = clip.rate.unwrap_or(track.rate);
    // Sound may be counted in frames or in samples, but a frame can only be counted as one.
    if kind == TrackKind::Picture && rate.time(1) != track.rate.time(1) {
        return Err(anyhow!("its edit rate is {}, and the playlist's is {rate}", track.rate).into());
    }
    let start =
        track.stored_time(rate.time(clip.entry)).context("it is entered before its first frame")?;
    Ok(Piece::Clip { essence, start, duration, repeats: clip.repeats })
}
