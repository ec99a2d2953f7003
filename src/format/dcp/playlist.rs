//! Composition playlists: a DCP's reels (ST 429-7 and Interop) and IMF's segments (ST 2067-3).

use anyhow::Result;
use uuid::Uuid;

use super::identifier;
use crate::format::mxf::{Rate, Timecode, TrackKind};
use crate::format::xml::{Xml, urn};

#[derive(Default)]
pub(crate) struct Playlist {
    pub id: Uuid,
    pub title: Option<String>,
    pub timecode: Option<Timecode>,
    /// Reels or segments. The tracks of one start together, when the one before has ended.
    pub reels: Vec<Vec<Track>>,
}

pub(crate) struct Track {
    pub kind: TrackKind,
    /// What continues the track from reel to reel: its TrackId, or in a DCP its element's name.
    pub key: String,
    pub clips: Vec<Clip>,
}

/// Part of a track file. Its numbers count edit units at `rate`.
pub(crate) struct Clip {
    pub asset: Uuid,
    pub rate: Option<Rate>,
    pub entry: u64,
    pub duration: Option<u64>,
    pub repeats: u64,
    pub hash: Option<String>,
}

impl Playlist {
    pub fn read(xml: &mut Xml<'_>) -> Result<Self> {
        xml.expect("CompositionPlaylist")?;
        let (mut playlist, mut rate) = (Self::default(), None);
        xml.children(|xml| {
            match xml.name() {
                "Id" => playlist.id = identifier(&xml.text()?),
                "ContentTitleText" | "ContentTitle" => playlist.title = xml.some_text()?,
                "CompositionTimecode" => playlist.timecode = timecode(xml)?,
                "EditRate" => rate = Rate::parse(&xml.text()?),
                "ReelList" => {
                    xml.each("Reel", |xml| playlist.read_reel(xml, "AssetList", reel_asset))?
                }
                "SegmentList" => {
                    xml.each("Segment", |xml| playlist.read_reel(xml, "SequenceList", sequence))?
                }
                _ => {}
            }
            Ok(())
        })?;
        for clip in playlist.reels.iter_mut().flatten().flat_map(|track| &mut track.clips) {
            clip.rate = clip.rate.or(rate);
        }
        Ok(playlist)
    }

    fn read_reel(
        &mut self,
        xml: &mut Xml<'_>,
        list: &str,
        read: fn(&mut Xml<'_>) -> Result<Track>,
    ) -> Result<()> {
        let mut tracks = Vec::new();
        // Most kinds of track are defined by other standards, in their own namespaces.
        xml.each(list, |xml| xml.all_children(|xml| read(xml).map(|track| tracks.push(track))))?;
        tracks.retain(|track| !track.clips.is_empty());
        self.reels.push(tracks);
        Ok(())
    }

    /// Its title, else its Id.
    pub fn name(&self) -> String {
        self.title.clone().unwrap_or_else(|| urn(self.id))
    }

    pub fn clips(&self) -> impl Iterator<Item = &Clip> {
        self.reels.iter().flatten().flat_map(|track| &track.clips)
    }
}

fn timecode(xml: &mut Xml<'_>) -> Result<Option<Timecode>> {
    let (mut label, mut base, mut drop_frame) = (String::new(), None, false);
    xml.children(|xml| match xml.name() {
        "TimecodeStartAddress" => xml.text().map(|text| label = text),
        "TimecodeRate" => xml.number().map(|number| base = number),
        "TimecodeDropFrame" => xml.text().map(|text| drop_frame = text == "true" || text == "1"),
        _ => Ok(()),
    })?;
    Ok(base.and_then(|base| Timecode::parse(&label, base, drop_frame)))
}

fn reel_asset(xml: &mut Xml<'_>) -> Result<Track> {
    let (kind, key) = match xml.name() {
        "MainPicture" | "MainStereoscopicPicture" => (TrackKind::Picture, "MainPicture"),
        "MainSound" => (TrackKind::Sound, "MainSound"),
        other => (TrackKind::Data, other),
    };
    let key = key.to_owned();
    // These two have an Id like any asset, and no file.
    let has_file = !matches!(&*key, "MainMarkers" | "CompositionMetadataAsset");
    Ok(Track { kind, key, clips: clip(xml, "Id")?.filter(|_| has_file).into_iter().collect() })
}

fn sequence(xml: &mut Xml<'_>) -> Result<Track> {
    let kind = match xml.name() {
        "MainImageSequence" => TrackKind::Picture,
        "MainAudioSequence" => TrackKind::Sound,
        _ => TrackKind::Data,
    };
    let mut track = Track { kind, key: xml.name().into(), clips: Vec::new() };
    xml.all_children(|xml| {
        match xml.name() {
            "TrackId" => track.key = identifier(&xml.text()?).to_string(),
            "ResourceList" => {
                xml.all_children(|xml| clip(xml, "TrackFileId").map(|it| track.clips.extend(it)))?
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(track)
}

fn clip(xml: &mut Xml<'_>, id_element: &str) -> Result<Option<Clip>> {
    let mut clip =
        Clip { asset: Uuid::nil(), rate: None, entry: 0, duration: None, repeats: 1, hash: None };
    let mut intrinsic = None;
    xml.children(|xml| {
        match xml.name() {
            name if name == id_element => clip.asset = identifier(&xml.text()?),
            "EditRate" => clip.rate = Rate::parse(&xml.text()?),
            "IntrinsicDuration" => intrinsic = count(xml)?,
            "EntryPoint" => clip.entry = count(xml)?.unwrap_or(0),
            "Duration" | "SourceDuration" => clip.duration = count(xml)?,
            "RepeatCount" => clip.repeats = count(xml)?.unwrap_or(1),
            "LeftEye" | "RightEye" => anyhow::bail!("stereoscopic IMF resources are not supported"),
            "Hash" => clip.hash = xml.some_text()?,
            _ => {}
        }
        Ok(())
    })?;
    clip.duration = clip.duration.or(intrinsic.map(|whole| whole.saturating_sub(clip.entry)));
    Ok(Some(clip).filter(|clip| !clip.asset.is_nil()))
}

/// A count that is not a number would make a wrong cut, so it is an error.
fn count(xml: &mut Xml<'_>) -> Result<Option<u64>> {
    let name = xml.name().to_owned();
    let number = |text: String| {
        text.parse().map_err(|_| anyhow::anyhow!("its {name} \"{text}\" is not a count"))
    };
    xml.some_text()?.map(number).transpose()
}
