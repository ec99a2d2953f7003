//! Composition playlists: a DCP's reels (ST 429-7 and Interop) and IMF's segments (ST 2067-3).

use anyhow::{Context, Result, anyhow, ensure};
use uuid::Uuid;

use super::identifier;
use super::packing_list::Listing;
use crate::format::mxf::{Rate, Seconds, Timecode, TrackKind};
use crate::format::xml::{Xml, urn};

#[derive(Default)]
pub(crate) struct Playlist {
    pub id: Uuid,
    pub title: Option<String>,
    pub timecode: Option<Timecode>,
    /// That of an IMF composition as a whole.
    rate: Option<Rate>,
    pub(super) reels: Vec<Reel>,
}

/// Its tracks start together, when the reel before has ended.
pub(super) struct Reel {
    /// It is a segment of an IMF playlist.
    pub is_segment: bool,
    pub tracks: Vec<Track>,
}

pub(super) struct Track {
    pub kind: TrackKind,
    /// What continues the track from reel to reel: its TrackId, or in a DCP its element's name.
    pub key: String,
    /// Its element's name.
    pub label: String,
    pub eye: Option<&'static str>,
    pub clips: Vec<Clip>,
}

/// Part of a track file. Its numbers count edit units at `rate`.
#[derive(Default)]
pub(crate) struct Clip {
    pub asset: Uuid,
    pub rate: Option<Rate>,
    pub entry: u64,
    pub duration: Option<u64>,
    /// How long it says that the whole file is.
    pub intrinsic: Option<u64>,
    pub is_encrypted: bool,
    pub repeats: u64,
    pub hash: Option<String>,
    pub hash_algorithm: Option<String>,
    /// Why it cannot be cut. Its asset is known all the same, which is enough to package it.
    pub fault: Option<String>,
}

/// The elements of a stereoscopic IMF resource (ST 2067-2), and the folders of their frames.
const EYES: [(&str, &str); 2] = [("LeftEye", "left"), ("RightEye", "right")];

impl Clip {
    /// How long one play of it lasts.
    pub fn time(&self) -> Result<Seconds> {
        let asset = || urn(self.asset);
        if let Some(fault) = &self.fault {
            return Err(anyhow!("{} cannot be cut: {fault}", asset()));
        }
        let stated = self.rate.zip(self.duration).map(|(rate, units)| rate.time(units));
        stated.with_context(|| format!("{} has no edit rate or no duration", asset()))
    }

    /// Why its own numbers leave nothing that could be played as they say.
    pub fn contradiction(&self) -> Option<&'static str> {
        let end = self.entry.saturating_add(self.duration?);
        let is_past = self.intrinsic.is_some_and(|whole| end > whole);
        (end == self.entry || self.repeats == 0)
            .then_some("it plays nothing")
            .or(is_past.then_some("it plays past its own IntrinsicDuration"))
    }

    /// Its hash of its asset, as a packing list would give it.
    pub fn listing(&self) -> Option<Listing> {
        let (hash, hash_algorithm) = (self.hash.clone()?, self.hash_algorithm.clone());
        Some(Listing { id: self.asset, hash, hash_algorithm, ..Listing::default() })
    }

    /// One eye's track file, played as the resource that holds both says.
    fn for_eye(&self, eye: Self) -> Self {
        let is_unclear = self.entry > 0 && eye.entry > 0 || self.repeats != 1 && eye.repeats != 1;
        let unclear = is_unclear.then(|| "a resource and its eye both trim or repeat it".into());
        Self {
            rate: self.rate.or(eye.rate),
            entry: self.entry.max(eye.entry),
            duration: self.duration.into_iter().chain(eye.duration).min(),
            repeats: self.repeats.saturating_mul(eye.repeats),
            fault: self.fault.clone().or(eye.fault).or(unclear),
            ..eye
        }
    }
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
                "ReelList" => xml.each("Reel", |xml| playlist.read_reel(xml, false))?,
                "SegmentList" => xml.each("Segment", |xml| playlist.read_reel(xml, true))?,
                _ => {}
            }
            Ok(())
        })?;
        let tracks = playlist.reels.iter_mut().flat_map(|reel| &mut reel.tracks);
        for clip in tracks.flat_map(|track| &mut track.clips) {
            clip.rate = clip.rate.or(rate);
        }
        let timecode = playlist.timecode.map(|it| rate.map_or(it, |rate| it.running_at(rate)));
        Ok(Self { rate, timecode, ..playlist })
    }

    fn read_reel(&mut self, xml: &mut Xml<'_>, is_segment: bool) -> Result<()> {
        let mut tracks = Vec::new();
        let mut read = |xml: &mut Xml<'_>| {
            tracks.extend(if is_segment { sequence(xml)? } else { vec![reel_asset(xml)?] });
            Ok(())
        };
        // Most kinds of track are defined by other standards, in their own namespaces.
        let list = if is_segment { "SequenceList" } else { "AssetList" };
        xml.each(list, |xml| xml.all_children(&mut read))?;
        for track in &mut tracks {
            // Markers have no file. To drop a clip that is played would move all that follows it.
            let has_file = |clip: &Clip| !clip.asset.is_nil();
            let is_named = track.kind == TrackKind::Data || track.clips.iter().all(has_file);
            ensure!(
                is_named,
                "reel {} has picture or sound with no identifier",
                self.reels.len() + 1
            );
            track.clips.retain(has_file);
        }
        tracks.retain(|track| !track.clips.is_empty());
        self.reels.push(Reel { is_segment, tracks });
        Ok(())
    }

    /// Its title, else its Id.
    pub fn name(&self) -> String {
        self.title.clone().unwrap_or_else(|| urn(self.id))
    }

    pub fn clips(&self) -> impl Iterator<Item = &Clip> {
        self.reels.iter().flat_map(|reel| &reel.tracks).flat_map(|track| &track.clips)
    }

    /// Each clip with the number of its reel, from 1, and its track.
    pub(super) fn placed_clips(&self) -> impl Iterator<Item = (usize, &Track, &Clip)> {
        let tracks = (1..)
            .zip(&self.reels)
            .flat_map(|(nth, reel)| reel.tracks.iter().map(move |it| (nth, it)));
        tracks.flat_map(|(nth, track)| track.clips.iter().map(move |clip| (nth, track, clip)))
    }

    /// The numbers of the reels whose picture and sound differ in length by more than rounding would.
    pub fn uneven_reels(&self) -> impl Iterator<Item = usize> {
        let is_uneven = |reel: &Reel| {
            let tracks = reel.tracks.iter().filter(|track| track.kind != TrackKind::Data);
            let times = tracks.filter_map(|track| total_time(&track.clips));
            let slack = Rate::new(100, 1)?.time(1);
            Some(times.clone().max()?.minus(times.min()?) > slack)
        };
        (1..).zip(&self.reels).filter(move |it| is_uneven(it.1) == Some(true)).map(|it| it.0)
    }

    pub fn is_encrypted(&self) -> bool {
        self.clips().any(|clip| clip.is_encrypted)
    }

    /// How many frames it lasts, and at what rate. A reel lasts as long as its picture, if it has one.
    pub fn length(&self) -> Option<(u64, Rate)> {
        let leads = || {
            self.reels.iter().filter_map(|reel| reel.tracks.iter().min_by_key(|track| track.kind))
        };
        let time = total_time(leads().flat_map(|track| &track.clips))?;
        let rate = self.rate.or_else(|| leads().next()?.clips.first()?.rate)?;
        Some((rate.units(time), rate))
    }
}

fn total_time<'a>(clips: impl IntoIterator<Item = &'a Clip>) -> Option<Seconds> {
    clips
        .into_iter()
        .try_fold(Seconds::ZERO, |sum, it| Some(sum.plus(it.time().ok()?.times(it.repeats))))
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
    let (key, label) = (key.to_owned(), xml.name().to_owned());
    // These two have an Id like any asset, and no file.
    let has_file = !matches!(&*key, "MainMarkers" | "CompositionMetadataAsset");
    let clips = if has_file { vec![clip(xml, "Id", None)?] } else { Vec::new() };
    Ok(Track { kind, key, label, eye: None, clips })
}

/// A sequence's track, and one for each eye in case it is stereoscopic.
fn sequence(xml: &mut Xml<'_>) -> Result<Vec<Track>> {
    let kind = match xml.name() {
        "MainImageSequence" => TrackKind::Picture,
        "MainAudioSequence" => TrackKind::Sound,
        _ => TrackKind::Data,
    };
    let label = xml.name().to_owned();
    let (mut key, mut clips) = (label.clone(), [const { Vec::new() }; 3]);
    let mut resource = |xml: &mut Xml<'_>| {
        let mut eyes = Vec::new();
        let whole = clip(xml, "TrackFileId", Some(&mut eyes))?;
        if eyes.is_empty() {
            clips[0].push(whole);
        } else {
            eyes.into_iter().for_each(|(nth, eye)| clips[1 + nth].push(whole.for_eye(eye)));
        }
        Ok(())
    };
    xml.all_children(|xml| match xml.name() {
        "TrackId" => xml.text().map(|text| key = identifier(&text).to_string()),
        "ResourceList" => xml.all_children(&mut resource),
        _ => Ok(()),
    })?;
    let [both, left, right] = clips.each_ref().map(Vec::len);
    ensure!(left == right && (both == 0 || left == 0), "a sequence is only partly stereoscopic");
    let eyes = [None, Some(EYES[0].1), Some(EYES[1].1)].into_iter().zip(clips);
    Ok(eyes
        .map(|(eye, clips)| Track { kind, key: key.clone(), label: label.clone(), eye, clips })
        .collect())
}

/// The clips of its eyes, if it has any, go to `eyes` with their places in `EYES`.
fn clip(
    xml: &mut Xml<'_>,
    id_element: &str,
    mut eyes: Option<&mut Vec<(usize, Clip)>>,
) -> Result<Clip> {
    let mut own = Clip { repeats: 1, ..Clip::default() };
    let number = |text: &str| text.parse::<u64>().ok();
    let is_resource = eyes.is_some();
    let read = |xml: &mut Xml<'_>| {
        let eye = EYES.iter().position(|(element, _)| *element == xml.name());
        if let Some((nth, eyes)) = eye.zip(eyes.as_mut()) {
            return clip(xml, id_element, None).map(|clip| eyes.push((nth, clip)));
        }
        let fault = &mut own.fault;
        match xml.name() {
            name if name == id_element => own.asset = identifier(&xml.text()?),
            "EditRate" => own.rate = value(xml, Rate::parse, fault)?,
            "IntrinsicDuration" => own.intrinsic = value(xml, number, fault)?,
            "EntryPoint" => own.entry = value(xml, number, fault)?.unwrap_or(0),
            "Duration" | "SourceDuration" => own.duration = value(xml, number, fault)?,
            "RepeatCount" => own.repeats = value(xml, number, fault)?.unwrap_or(1),
            "KeyId" => own.is_encrypted = xml.some_text()?.is_some(),
            "Hash" => own.hash = xml.some_text()?,
            "HashAlgorithm" => own.hash_algorithm = xml.attribute("Algorithm")?,
            _ => {}
        }
        Ok(())
    };
    // The eyes of a resource are in another namespace than the rest of it.
    if is_resource {
        xml.all_children(read)?
    } else {
        xml.children(read)?
    }
    own.duration = own.duration.or(own.intrinsic.map(|whole| whole.saturating_sub(own.entry)));
    Ok(own)
}

/// An element's value. To take the default for one that is not valid would make a wrong cut.
fn value<T>(
    xml: &mut Xml<'_>,
    parse: fn(&str) -> Option<T>,
    fault: &mut Option<String>,
) -> Result<Option<T>> {
    let name = xml.name().to_owned();
    let Some(text) = xml.some_text()? else { return Ok(None) };
    let value = parse(&text);
    if value.is_none() {
        *fault = Some(format!("its {name} \"{text}\" is not valid"));
    }
    Ok(value)
}
