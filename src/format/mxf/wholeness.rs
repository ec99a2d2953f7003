//! Whether a track file is whole, and how long it is, from its ends and its index alone.

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;

use super::metadata::{Track, TrackKind};
use super::stream::Stream;
use super::{Mxf, Rate, index, klv, partition};
use crate::storage::Content;

/// A track file that a player can open.
pub(crate) struct TrackFile {
    pub id: Uuid,
    pub kind: TrackKind,
    pub rate: Rate,
    pub is_encrypted: bool,
    /// In edit units, if it is known.
    pub duration: Option<u64>,
}

impl TrackFile {
    /// The error says what it lacks.
    pub fn read(content: &Content) -> Result<Self> {
        ensure!(klv::run_in(content)?.is_some(), "it is not an MXF file");
        // Without this, finding the partitions of a cut file would take a seek for every frame.
        ensure!(
            partition::has_random_index(content)?,
            "it is cut short: it does not end with a footer and a random index"
        );
        let mxf = Mxf::open(content)?;
        if let Some(damage) = &mxf.damage {
            bail!("{damage}");
        }
        ensure!(mxf.partitions.iter().any(|it| it.is_footer), "it has no footer");
        let (package, track) = mxf.metadata.stored_tracks().next().context("it holds no track")?;
        let stated = track.duration();
        let stream = Stream::new(&mxf, package.body_sid.unwrap_or_default());
        let is_encrypted =
            stream.packets_in(0..stream.len).take(2).flatten().any(|it| it.key.is_encrypted());
        let duration = indexed(&stream, track)?.into_iter().chain(stated).min();
        Ok(Self {
            id: package.umid.uuid(),
            kind: track.kind,
            rate: track.rate,
            is_encrypted,
            duration,
        })
    }
}

/// How many edit units the index finds in the file, where it counts those.
fn indexed(stream: &Stream<'_>, track: &Track) -> Result<Option<u64>> {
    if track.kind == TrackKind::Data {
        return Ok(None);
    }
    ensure!(stream.mxf.has_index(), "it has no index");
    // Sound in one clip is indexed by the sample, if at all.
    if track.kind == TrackKind::Sound && track.is_clip_wrapped_sound() {
        let samples = stream.len.checked_div(track.descriptor.block);
        let time = track.descriptor.audio_rate.zip(samples).map(|(rate, count)| rate.time(count));
        return Ok(time.map(|time| track.rate.units(time)));
    }
    let offsets = index::read(stream, stream.len).context("its index cannot be used")?;
    Ok(Some(offsets.len() as u64))
}
