//! A composition playlist as an edit of its track files.

use anyhow::{Context, anyhow};

use super::{Clip, Dcp, Library, Playlist};
use crate::format::mxf::{Edit, Lane, MxfCache, Piece, Seconds, TrackKind, Unserved};
use crate::format::xml::urn;
use crate::tree::Nodes;

/// A track that a reel lacks, or that ends before its reel does, has a gap there.
pub(crate) fn edit(
    nodes: &Nodes,
    cache: &mut MxfCache,
    library: &Library<'_>,
    playlist: &Playlist,
    home: &Dcp,
) -> anyhow::Result<Edit> {
    let (mut lanes, mut start) = (Vec::<(&str, Lane, Seconds)>::new(), Seconds::ZERO);
    for reel in &playlist.reels {
        let mut end = start;
        for track in reel.iter().filter(|track| track.kind != TrackKind::Data) {
            let place = lanes.iter().position(|(key, ..)| *key == track.key).unwrap_or_else(|| {
                lanes.push((
                    &track.key,
                    Lane { kind: track.kind, pieces: Vec::new() },
                    Seconds::ZERO,
                ));
                lanes.len() - 1
            });
            anyhow::ensure!(lanes.len() <= 1024, "it passes the limit of 1024 tracks");
            let (_, lane, reached) = &mut lanes[place];
            lane.push(Piece::Gap(start.minus(*reached)));
            *reached = reached.max(start);
            for clip in &track.clips {
                let piece = piece(nodes, cache, library, home, clip, track.kind)?;
                *reached = reached.plus(piece.duration());
                lane.push(piece);
            }
            end = end.max(*reached);
        }
        start = end;
    }
    let finish = |(_, mut lane, reached): (&str, Lane, Seconds)| {
        lane.push(Piece::Gap(start.minus(reached)));
        lane
    };
    Ok(Edit {
        title: playlist.name(),
        timecode: playlist.timecode,
        lanes: lanes.into_iter().map(finish).collect(),
    })
}

fn piece(
    nodes: &Nodes,
    cache: &mut MxfCache,
    library: &Library<'_>,
    home: &Dcp,
    clip: &Clip,
    kind: TrackKind,
) -> anyhow::Result<Piece> {
    let (rate, duration) = clip
        .rate
        .zip(clip.duration)
        .with_context(|| format!("{} has no edit rate or no duration", urn(clip.asset)))?;
    let duration = rate.time(duration);
    let found = library.find(nodes, clip.asset, home).map(|(_, asset)| asset);
    let name =
        found.map_or(urn(clip.asset), |asset| String::from_utf8_lossy(&asset.path).into_owned());
    let mut read = || -> Result<Piece, Unserved> {
        let node = found.context("it is in none of the packages given")?.node;
        let mxf = cache.file(nodes, node)?;
        let mut tracks = mxf
            .metadata
            .stored()
            .flat_map(|package| package.tracks.iter().map(move |track| (package, track)));
        let (package, track) = tracks
            .find(|(_, track)| track.kind == kind)
            .ok_or_else(|| anyhow!("it has no track of the kind that the playlist uses it for"))?;
        let start = rate.time(clip.entry).plus(track.rate.time(track.origin));
        Ok(Piece::Clip {
            essence: cache.essence(node, &mxf, package, track)?,
            start,
            duration,
            repeats: clip.repeats,
        })
    };
    Ok(read().unwrap_or_else(|why| {
        Piece::Unavailable(
            duration.times(clip.repeats),
            Unserved { reason: format!("{name}: {}", why.reason), ..why },
        )
    }))
}
