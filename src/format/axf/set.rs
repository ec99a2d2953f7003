//! Sorts fragments into objects and objects into Collected Sets (§9), and builds their folders.

use std::collections::{BTreeMap, HashMap, HashSet};

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use uuid::Uuid;

use super::catalogue::{Entry, EntryKind, TOP};
use super::container::Kind;
use super::fragment::Fragment;
use super::object::Object;
use super::survey::{Depth, ScanProgress, Survey};
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, Meta, NodeId, Nodes, Package, Part};

/// The objects of a Collected Set, or one object that stands alone.
pub(crate) struct Set {
    /// In sequence.
    pub(super) members: Vec<Object>,
    /// It lies on a medium image, or is joined from several sources.
    is_named_by_object: bool,
    remarks: Vec<String>,
}

/// Joins what the surveys found. A survey may be made again, deeper, if its ends prove unreliable.
pub(crate) fn assemble(surveys: &mut [Survey], progress: ScanProgress<'_>) -> Vec<Set> {
    let objects = loop {
        match join_fragments(surveys) {
            Ok(objects) => break objects,
            Err(sources) => {
                for index in sources {
                    let survey = &mut surveys[index];
                    *survey = Survey::new(&survey.source, &survey.place, Depth::Every, progress);
                }
            }
        }
    };
    check_indexes(surveys, &objects);
    let mut by_set: BTreeMap<Uuid, Vec<Object>> = BTreeMap::new();
    for object in objects {
        by_set
            .entry(object.record.catalogue.identity.set.unwrap_or(object.record.uuid))
            .or_default()
            .push(object);
    }
    let mut sets = Vec::new();
    for mut objects in by_set.into_values() {
        objects.sort_by_key(|object| (sequence(object), object.damage.len()));
        let is_collected = objects.iter().any(|object| sequence(object) != sequence(&objects[0]));
        let (mut members, mut remarks, mut apart) = (Vec::<Object>::new(), Vec::new(), Vec::new());
        for object in objects {
            let Some(kept) = members.last().filter(|kept| sequence(kept) == sequence(&object))
            else {
                members.push(object);
                continue;
            };
            let both = format!("{} and {}", kept.fragments[0].1.place, object.fragments[0].1.place);
            if is_collected && kept.record.uuid == object.record.uuid {
                remarks.push(format!(
                    "{both} are copies of one object; only the first is read and checked"
                ));
                continue;
            }
            if is_collected {
                remarks.push(format!(
                    "{both} both claim to be version {}; the second is shown apart",
                    sequence(kept)
                ));
            }
            apart.push(vec![object]);
        }
        for members in std::iter::once(members).chain(apart) {
            let mut fragments =
                members.iter().flat_map(|member| &member.fragments).map(|(_, fragment)| fragment);
            let source = fragments.next().map(|first| &surveys[first.source_index]);
            let is_named_by_object = fragments.next().is_some()
                || source.is_some_and(|it| it.medium.exists() || it.fragments.len() > 1);
            sets.push(Set { members, is_named_by_object, remarks: std::mem::take(&mut remarks) });
        }
    }
    sets.sort_by_key(|set| (set.sources().next(), set.members[0].fragments[0].1.start));
    sets
}

fn sequence(object: &Object) -> u64 {
    object.record.catalogue.identity.sequence.unwrap_or(1).max(1)
}

/// The error gives the sources that must be surveyed in full.
fn join_fragments(surveys: &[Survey]) -> Result<Vec<Object>, Vec<usize>> {
    // `dd` puts a tape's label in files of its own, which name the medium only if it is the only one.
    let apart: HashSet<_> = surveys
        .iter()
        .filter(|it| !it.has_objects())
        .filter_map(|it| it.medium.label.as_ref())
        .collect();
    let lone_label =
        apart.iter().next().copied().filter(|_| {
            apart.len() == 1 && surveys.iter().filter(|it| it.has_objects()).count() == 1
        });
    let all = || {
        surveys
            .iter()
            .enumerate()
            .flat_map(|(index, it)| it.fragments.iter().map(move |fragment| (index, fragment)))
    };
    // A fragment without its XML knows only the bytes of its UUID, whose order its fellows can tell.
    let has_xml = |it: &Fragment| it.find(Kind::Header).or(it.find(Kind::Footer)).is_some();
    let known: HashMap<_, _> =
        all().filter(|(_, it)| has_xml(it)).map(|(_, it)| (it.id, it.uuid)).collect();
    let mut by_uuid: BTreeMap<Uuid, Vec<Fragment>> = BTreeMap::new();
    for (source_index, fragment) in all() {
        let uuid = known
            .get(&fragment.id)
            .copied()
            .filter(|_| !has_xml(fragment))
            .unwrap_or(fragment.uuid);
        let medium = surveys[source_index].medium.label.as_ref().or(lone_label).cloned();
        by_uuid.entry(uuid).or_default().push(Fragment {
            source_index,
            uuid,
            medium,
            ..fragment.clone()
        });
    }
    let indexed =
        |uuid| surveys.iter().find_map(|survey| survey.medium.catalogue_of(&survey.source, uuid));
    let (mut objects, mut shallow) = (Vec::new(), Vec::new());
    for fragments in by_uuid.into_values() {
        // Files with one UUID are copies, each to be shown and checked, unless the object is spanned.
        let is_spanned = fragments.iter().any(Fragment::is_spanned);
        let (copies, joined): (Vec<_>, Vec<_>) =
            fragments.into_iter().partition(|it| !is_spanned || it.is_whole());
        for group in copies
            .into_iter()
            .map(|copy| vec![copy])
            .chain([joined])
            .filter(|group| !group.is_empty())
        {
            let sources: Vec<_> = group.iter().map(|fragment| fragment.source_index).collect();
            match Object::new(group, &indexed) {
                Ok(object) => objects.push(object),
                Err(_) => shallow.extend(
                    sources.into_iter().filter(|&index| surveys[index].depth == Depth::Ends),
                ),
            }
        }
    }
    shallow.sort_unstable();
    shallow.dedup();
    if shallow.is_empty() { Ok(objects) } else { Err(shallow) }
}

/// Holds each Object Index to what was really found (§7.3).
fn check_indexes(surveys: &mut [Survey], objects: &[Object]) {
    let found: HashMap<_, _> = objects
        .iter()
        .map(|object| (object.record.uuid, &object.record.catalogue.identity))
        .collect();
    for survey in surveys {
        for listed in &survey.medium.indexed {
            let Some(uuid) = listed.uuid else { continue };
            let name =
                listed.name.as_ref().map_or(uuid.to_string(), |name| format!("{name} ({uuid})"));
            match found.get(&uuid) {
                Some(real)
                    if real
                        .footer_position
                        .zip(listed.footer_position)
                        .is_some_and(|(a, b)| a != b) =>
                {
                    survey.remarks.push(format!(
                        "the Object Index disagrees with the footer of {name}; the footer holds"
                    ));
                }
                Some(_) => {}
                // On a filesystem an object can be deleted without its index knowing.
                None if survey.fragments.is_empty() => {
                    survey.remarks.push(format!("it lists {name}, which was not found"))
                }
                None => survey
                    .damage
                    .push(format!("the Object Index lists {name}, which was not found")),
            }
        }
    }
}

impl Set {
    /// The places of the surveys that it draws on, its first fragment's first.
    pub fn sources(&self) -> impl Iterator<Item = usize> {
        self.members
            .iter()
            .flat_map(|member| &member.fragments)
            .map(|(_, fragment)| fragment.source_index)
    }

    /// What its folder is called, unless it takes the name of its file.
    pub fn name(&self) -> Option<String> {
        let anchor = &self.members[0].record;
        let name =
            || anchor.catalogue.identity.name.clone().unwrap_or_else(|| anchor.uuid.to_string());
        self.is_named_by_object.then(name)
    }

    pub fn id(&self) -> Uuid {
        let anchor = &self.members[0].record;
        anchor.catalogue.identity.set.unwrap_or(anchor.uuid)
    }

    /// The sequence numbers of its members, which are its versions (§9.4).
    pub fn versions(&self) -> Vec<u64> {
        self.members.iter().map(sequence).collect()
    }

    /// What is damaged or absent in its objects.
    pub fn damage(&self) -> impl Iterator<Item = &String> {
        self.members.iter().flat_map(|member| &member.damage)
    }

    /// Builds the Product Object of the first `count` members, in no folder yet.
    pub fn build(&self, nodes: &mut Nodes, count: usize, like: Meta) -> NodeId {
        let root = nodes.create(Body::folder(), like.derived(true));
        nodes.set_boundary(root, None);
        nodes.mark(root, Mark::Sealed);
        self.members[..count].iter().for_each(|member| apply(nodes, root, member, like.modified()));
        self.report(nodes, root, count);
        root
    }

    /// Describes the first `count` members on `root`, with their problems.
    pub(super) fn report(&self, nodes: &mut Nodes, root: NodeId, count: usize) {
        let members = &self.members[..count];
        let newest = &members[count - 1];
        let identity = &newest.record.catalogue.identity;
        let is_collected = sequence(newest) > 1;
        let mut package = Package::new(root, "axf");
        (package.id, package.name) = (Some(newest.record.uuid.to_string()), identity.name.clone());
        package.describe("description", identity.description.clone());
        package.describe("created", identity.created.map(|time| time.to_string()));
        package.describe("application", identity.application.clone());
        identity.identifiers.iter().for_each(|it| package.describe("identifier", it.clone()));
        package.describe(
            "collected set",
            is_collected.then(|| format!("{}, version {}", self.id(), sequence(newest))),
        );
        package.details.extend(newest.forms.iter().cloned());
        let mut expected = 1;
        for member in members {
            let (version, place) = (sequence(member), &member.fragments[0].1.place);
            if version > expected {
                let lacking = if version - expected == 1 {
                    format!("{expected}")
                } else {
                    format!("{expected} to {}", version - 1)
                };
                nodes.error(root, format!(
                    "{place}: there is a gap in Collected Set {}: version {lacking} was not given, so version {version} and later are incomplete",
                    self.id()
                ));
                package.parts.push(Part { name: format!("version {lacking}"), source: None });
            }
            if version > expected || member.is_incomplete {
                nodes.mark(root, Mark::Incomplete);
            }
            expected = version.saturating_add(1);
            package.parts.extend(member.parts(&if is_collected {
                format!("version {version}, ")
            } else {
                String::new()
            }));
            member.damage.iter().for_each(|text| nodes.error(root, text.clone()));
            member.remarks.iter().for_each(|text| nodes.warn(root, text.clone()));
        }
        self.remarks.iter().for_each(|text| nodes.warn(root, text.clone()));
        nodes.packages.push(package);
        nodes.state(
            root,
            Fact::known([
                ("axf.object", Some(newest.record.uuid.to_string())),
                ("axf.name", identity.name.clone()),
                ("axf.description", identity.description.clone()),
                ("axf.identifiers", Some(identity.identifiers.join("\n"))),
                ("axf.set", Some(self.id().to_string())),
                ("axf.sequence", Some(sequence(newest).to_string())),
            ]),
        );
    }
}

/// Applies one object's additions, replacements and deletions (§9.3).
fn apply(nodes: &mut Nodes, root: NodeId, object: &Object, fallback: Timestamp) {
    let catalogue = &object.record.catalogue;
    let ledger = nodes.add_ledger(object.record.clone());
    let has_earlier = !nodes.children(root).is_empty();
    // Nodes made after this one are this object's own. A name that it uses twice replaces nothing.
    let watermark = nodes.create(Body::folder(), Meta::default());
    let meta = |entry: &Entry| match entry.meta.modified() == Timestamp::UNIX_EPOCH {
        true => Meta::new(catalogue.identity.created.unwrap_or(fallback), entry.meta.mode()),
        false => entry.meta,
    };
    nodes.reserve(catalogue.entries.len());
    let mut folders = HashMap::from([(TOP, root)]);
    for (place, entry) in (0..).zip(&catalogue.entries) {
        let Some(&parent) = folders.get(&entry.parent) else { continue };
        let (name, is_folder) = (catalogue.name(entry).as_bytes(), entry.kind == EntryKind::Folder);
        if entry.kind == EntryKind::Root {
            nodes.set_meta(root, meta(entry));
            folders.insert(place, root);
            continue;
        }
        let earlier = has_earlier
            .then(|| nodes.child_given(parent, name, is_folder))
            .flatten()
            .filter(|&it| it < watermark);
        let kept = earlier.filter(|&it| is_folder && !entry.deletes && nodes.is_folder(it));
        earlier.filter(|_| kept.is_none()).into_iter().for_each(|replaced| nodes.detach(replaced));
        if entry.deletes {
            continue;
        }
        let node = kept.unwrap_or_else(|| {
            let body = match entry.kind {
                EntryKind::File => Body::File(object.content(place)),
                EntryKind::Link => link(&catalogue.traits(entry).target),
                EntryKind::Folder | EntryKind::Root => Body::folder(),
            };
            nodes.add(parent, name, body, Meta::default())
        });
        nodes.set_meta(node, meta(entry));
        nodes.note(node, ledger, place);
        if is_folder {
            folders.insert(place, node);
        }
    }
}

/// A target outside the object is a URI (§10.13.1.1). One that Linux cannot hold leaves a file
/// that cannot be read, rather than a link to somewhere else.
fn link(target: &str) -> Body {
    let path = target.strip_prefix("file://").filter(|path| path.starts_with('/'));
    let target: Vec<u8> = path.map_or(target.into(), |path| percent_decode_str(path).collect());
    match target.len() {
        1..4096 if !target.contains(&0) => Body::link(&target),
        _ => Body::File(Content::absent(0, "those of a symlink whose target is empty or too long")),
    }
}
