//! What one source holds of one object: all of it, or one fragment of a spanned set (§8).

use std::collections::HashMap;

use anyhow::Result;
use uuid::Uuid;

use super::nesting::Run;
use crate::format::axf::container::{Container, Crc, Kind, RawId, Verdict};
use crate::format::axf::describe::file_tree::{Identity, peek_identity};
use crate::format::axf::describe::span_point::Link;
use crate::storage::Content;

#[derive(Clone)]
pub(crate) struct Fragment {
    /// The place of its source among those given.
    pub source_index: usize,
    pub source: Content,
    /// Its source, for messages.
    pub place: String,
    pub medium: Option<String>,
    pub uuid: Uuid,
    pub name: Option<String>,
    pub id: RawId,
    pub chunk: u64,
    /// Where its Object Header is, or the earliest that it can have been.
    pub start: u64,
    /// Where its File Payload begins, if the container before it survives.
    pub payload_start: Option<u64>,
    /// The limit of what may be taken for its files' bytes.
    pub payload_end: u64,
    /// It is all that its source holds, and simply stops: nothing shows up to here that the bytes
    /// after its last container are anything but its next file's.
    pub stops_at: Option<u64>,
    /// Its sound Fragment Header and Fragment Footer.
    pub entry: Option<Link>,
    pub exit: Option<Link>,
    /// Its sound containers, in order. Unless it was walked, File Footers are not among them.
    pub containers: Vec<Container>,
    /// Those that are whole but fail their checksums.
    pub unsound: Vec<Container>,
    /// The kinds of all of them, each once.
    kinds: Vec<Kind>,
    pub walked: bool,
    /// That of its source when it was found.
    pub version: Option<u64>,
    pub crc: Crc,
    pub damage: Vec<String>,
    pub remarks: Vec<String>,
}

impl Fragment {
    /// Checks a run's containers and reads its links. `earliest` is where the run before it ended.
    pub fn new(source: &Content, place: &str, run: &Run, earliest: u64) -> Self {
        let first = run.containers[0];
        // Only what is out of the ordinary is kept, since there may be millions of containers.
        let (mut crc, mut unusual) = (run.checked.unwrap_or_default(), HashMap::new());
        for container in run.containers.iter().filter(|_| run.checked.is_none()) {
            let verdict = container.check(source);
            crc = crc.after(&verdict);
            if !verdict.is_good() {
                unusual.insert(container.offset, verdict);
            }
        }
        // A writer uses one algorithm, so among others that are known, an unknown one is rot.
        let is_unknown = |it: &&Verdict| matches!(it, Verdict::UnknownAlgorithm(_));
        if unusual.values().filter(is_unknown).count() * 2 <= run.containers.len() {
            for verdict in unusual.values_mut().filter(|it| is_unknown(&&**it)) {
                *verdict = Verdict::Bad("names no known checksum, unlike the others".into());
            }
        }
        let mut fragment = Self {
            source_index: 0,
            source: source.clone(),
            place: place.into(),
            medium: None,
            uuid: Uuid::nil(),
            name: None,
            id: run.owner,
            chunk: first.chunk,
            start: if first.kind == Kind::Header { first.offset } else { earliest },
            payload_start: None,
            payload_end: run.limit,
            stops_at: run.stops_at,
            entry: None,
            exit: None,
            containers: Vec::new(),
            unsound: Vec::new(),
            kinds: Vec::new(),
            walked: run.checked.is_none(),
            version: None,
            crc,
            damage: Vec::new(),
            remarks: Vec::new(),
        };
        for container in &run.containers {
            fragment.add(container, unusual.get(&container.offset));
        }
        let ends = [Kind::Footer, Kind::Header].into_iter().filter_map(|it| fragment.find(it));
        let stated = ends.map(|end| peek_identity(source, end)).find(|it| it.uuid.is_some());
        let Identity { uuid, name, .. } = stated.unwrap_or_default();
        (fragment.uuid, fragment.name) = (uuid.unwrap_or(run.owner.readings()[0].0), name);
        fragment.note_shortcomings(run);
        fragment
    }

    fn add(&mut self, container: &Container, verdict: Option<&Verdict>) {
        let Container { kind, offset, end, .. } = *container;
        if !self.has_any(kind) {
            self.kinds.push(kind);
        }
        match kind {
            Kind::PayloadStart | Kind::FragmentHeader => self.payload_start = Some(end),
            // Some writers may repeat the metadata after a Fragment Header.
            Kind::Metadata | Kind::Unknown if self.payload_start == Some(offset) => {
                self.payload_start = Some(end)
            }
            Kind::PayloadStop | Kind::Footer | Kind::FragmentFooter => {
                self.payload_end = self.payload_end.min(offset)
            }
            _ => {}
        }
        if let Some(Verdict::UnknownAlgorithm(name)) = verdict.filter(|_| self.remarks.is_empty()) {
            self.remarks.push(format!(
                "its containers cannot be checked: the algorithm \"{name}\" is not known"
            ));
        }
        let fault = verdict.and_then(|verdict| verdict.fault(self.crc.form()));
        let unreadable = |cause| format!("cannot be read: {cause:#}");
        match fault.or_else(|| self.read_link(container).err().map(unreadable)) {
            None => self.containers.push(*container),
            Some(fault) => {
                self.damage.push(format!("the {} at byte {offset} {fault}", kind.name()));
                self.unsound.push(*container);
            }
        }
    }

    fn read_link(&mut self, container: &Container) -> Result<()> {
        match container.kind {
            Kind::FragmentHeader => self.entry = Some(Link::of(&self.source, container)?),
            Kind::FragmentFooter => self.exit = Some(Link::of(&self.source, container)?),
            _ => {}
        }
        Ok(())
    }

    fn note_shortcomings(&mut self, run: &Run) {
        if self.crc == Crc::NeverFits {
            self.remarks.push("no known variant of CRC64 fits its containers".into());
        }
        if !self.has_any(Kind::Header) {
            self.damage.push("its Object Header is lost".into());
        }
        if !self.is_closed() {
            self.damage.push(format!(
                "it ends at byte {} with no Object Footer or Fragment Footer: \
                 it is cut short, or its end is lost",
                run.limit
            ));
        }
        self.remarks.extend(run.swallowed.map(|at| {
            format!(
                "the containers from byte {at} on were taken for a nested object in its last file"
            )
        }));
    }

    /// The first of its containers, sound or not, that ends after `offset`.
    pub fn container_past(&self, offset: u64) -> Option<&Container> {
        [&self.containers, &self.unsound]
            .into_iter()
            .filter_map(|all| all.get(all.partition_point(|it| it.end <= offset)))
            .min_by_key(|container| container.offset)
    }

    pub fn is_closed(&self) -> bool {
        self.kinds.iter().any(|kind| kind.closes())
    }

    /// Whether the object's File Payload ends in it.
    pub fn ends_payload(&self) -> bool {
        self.has_any(Kind::PayloadStop) || self.has_any(Kind::Footer)
    }

    pub fn find(&self, kind: Kind) -> Option<&Container> {
        self.containers.iter().find(|container| container.kind == kind)
    }

    pub fn has_any(&self, kind: Kind) -> bool {
        self.kinds.contains(&kind)
    }

    /// Its own number, where a link of its own says it.
    pub fn number(&self) -> Option<u64> {
        self.entry.as_ref().or(self.exit.as_ref()).map(|link| link.number)
    }

    /// Whether anything in it shows that the object is spanned.
    pub fn is_spanned(&self) -> bool {
        self.has_any(Kind::FragmentHeader) || self.has_any(Kind::FragmentFooter)
    }

    /// Whether it runs from the start of the File Payload to the Object Footer.
    pub fn is_whole(&self) -> bool {
        !self.is_spanned() && self.has_any(Kind::PayloadStart) && self.has_any(Kind::Footer)
    }

    pub fn end(&self) -> u64 {
        self.containers.last().map_or(0, |container| container.end).max(self.payload_end)
    }
}
