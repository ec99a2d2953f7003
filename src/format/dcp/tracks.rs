//! Holds a track file to the playlists that use it: it must be whole, be the file that they mean, and
//! be long enough. This reads its ends and its index, so a mount waits until the folder is checked.

use anyhow::{Result, ensure};
use uuid::Uuid;

use super::{Asset, Clip, Dcp, identifier};
use crate::format::mxf::{self, Rate, TrackFile, TrackKind};
use crate::format::xml::{self, Xml, urn};
use crate::storage::{Access, Content};
use crate::tree::{Inspection, Nodes, Severity};

/// An asset, and what is asked of it.
pub(super) struct Played {
    id: Uuid,
    place: String,
    content: Content,
    /// It is all there, and has the size that is listed. If not, its own state says enough.
    is_there: bool,
    is_track_file: bool,
    pub uses: Vec<Use>,
}

pub(super) struct Use {
    /// Which track of which reel it is.
    user: String,
    kind: TrackKind,
    /// In IMF a resource has a rate of its own. A reel counts the file's frames, however fast.
    rate: Option<Rate>,
    /// Where it stops playing the file, and how long it says that the file is.
    end: Option<u64>,
    intrinsic: Option<u64>,
    has_key: bool,
    /// The rate that it says a picture has.
    picture_rate: Option<Rate>,
}

impl Use {
    pub fn of(clip: &Clip, kind: TrackKind, is_segment: bool, user: String) -> Self {
        let end = clip.duration.map(|duration| clip.entry.saturating_add(duration));
        let rate = clip.rate.filter(|_| is_segment || kind != TrackKind::Picture);
        let picture_rate = clip.rate.filter(|_| kind == TrackKind::Picture);
        Self {
            user,
            kind,
            rate,
            end,
            intrinsic: clip.intrinsic,
            has_key: clip.is_encrypted,
            picture_rate,
        }
    }

    fn fault(&self, file: &TrackFile) -> Option<(Severity, String)> {
        let user = &self.user;
        if self.kind != TrackKind::Data && self.kind != file.kind {
            return Some((
                Severity::Error,
                format!("it is the {user}, and holds another kind of track"),
            ));
        }
        if file.is_encrypted && !self.has_key {
            return Some((
                Severity::Error,
                format!("it is encrypted, and the {user} names no key"),
            ));
        }
        let stored = file.duration?;
        let scaled = self.rate.map(|rate| rate.units(file.rate.time(stored)));
        // Sound at 24 frames is also played at 25, frame for frame.
        let is_by_frame =
            file.rate.rounded() < 1000 && self.rate.is_some_and(|it| it.rounded() < 1000);
        let has = if is_by_frame { scaled.max(Some(stored)) } else { scaled }.unwrap_or(stored);
        // Subtitles that end early merely show nothing more.
        let severity =
            if file.kind == TrackKind::Data { Severity::Warning } else { Severity::Error };
        match (self.end, self.intrinsic) {
            (Some(end), _) if end > has => Some((
                severity,
                format!("it has {has} edit units, and the {user} plays up to {end}"),
            )),
            (_, Some(said)) if said > has => Some((
                Severity::Warning,
                format!("it has {has} edit units, and the {user} says {said}"),
            )),
            _ => self.picture_rate.filter(|rate| rate.time(1) != file.rate.time(1)).map(|rate| {
                (
                    Severity::Warning,
                    format!("its edit rate is {}, and the {user} says {rate}", file.rate),
                )
            }),
        }
    }
}

impl Played {
    pub fn new(nodes: &Nodes, dcp: &Dcp, asset: &Asset) -> Self {
        Self {
            id: asset.id,
            place: format!("{}/{}", nodes.location(dcp.root), asset.name()),
            content: nodes.content(asset.node).cloned().unwrap_or(Content::memory([])),
            is_there: asset.is_whole(nodes),
            is_track_file: asset.is_track_file(),
            uses: Vec::new(),
        }
    }

    pub fn is_there(&self) -> bool {
        self.is_there
    }

    fn faults(&self) -> Result<Vec<(Severity, String)>> {
        let is_text = !self.is_track_file && self.uses.iter().all(|it| it.kind == TrackKind::Data);
        if is_text && !mxf::is_mxf(&self.content) {
            let own = xml::parse(&self.content, subtitle_id)?.value.filter(|&own| own != self.id);
            return Ok(Vec::from_iter(own.map(|own| (Severity::Warning, self.other_id(own)))));
        }
        let file = TrackFile::read(&self.content)?;
        ensure!(file.id == self.id, self.other_id(file.id));
        Ok(self.uses.iter().filter_map(|it| it.fault(&file)).collect())
    }

    fn other_id(&self, own: Uuid) -> String {
        format!("it has the Id {}, and the asset map calls it {}", urn(own), urn(self.id))
    }
}

/// Reads Interop subtitles to their end.
fn subtitle_id(xml: &mut Xml<'_>) -> Result<Option<Uuid>> {
    let mut id = None;
    xml.each("SubtitleID", |xml| xml.text().map(|text| id = Some(identifier(&text))))?;
    Ok(id)
}

impl Inspection for Played {
    fn content(&self) -> &Content {
        &self.content
    }

    fn run(&self, _access: Access, _is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        // Nothing stops for the sake of a file that nothing plays.
        let severity = if self.uses.is_empty() { Severity::Warning } else { Severity::Error };
        let faults = self.faults().unwrap_or_else(|cause| vec![(severity, format!("{cause:#}"))]);
        faults
            .into_iter()
            .map(|(severity, text)| (severity, format!("{}: {text}", self.place)))
            .collect()
    }
}
