//! A Collected Set (§9), and the folder of each of its versions.

use std::collections::HashMap;

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use uuid::Uuid;

use crate::format::axf::describe::file_tree::{Entry, EntryKind, Identity};
use crate::format::axf::describe::numbers::{EntryId, TOP};
use crate::format::axf::find::survey::Survey;
use crate::format::axf::join::inspection::Containers;
use crate::format::axf::join::object::Object;
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, Meta, NodeId, Nodes, Package, Part};

/// The objects of a Collected Set, or one object that stands alone.
pub(crate) struct Set {
    /// In sequence.
    pub members: Vec<Object>,
    /// Second copies of members.
    copies: Vec<Object>,
    /// It lies on a medium image, or is joined from several sources.
    is_named_by_object: bool,
    remarks: Vec<String>,
}

impl Set {
    pub fn new(
        members: Vec<Object>,
        copies: Vec<Object>,
        remarks: Vec<String>,
        surveys: &[Survey],
    ) -> Self {
        let (first, survey) = (&members[0].chain, &surveys[members[0].chain.first().source_index]);
        let is_joined = members.len() > 1 || first.fragments.len() > 1;
        let is_named_by_object = is_joined || survey.medium.exists() || survey.fragments.len() > 1;
        Self { members, copies, is_named_by_object, remarks }
    }

    /// The places of the surveys that it draws on, its first fragment's first.
    pub fn sources(&self) -> impl Iterator<Item = usize> {
        self.members.iter().flat_map(|it| it.chain.all()).map(|fragment| fragment.source_index)
    }

    /// What its folder is called, unless it takes the name of its file.
    pub fn name(&self) -> Option<String> {
        self.is_named_by_object.then(|| self.title())
    }

    /// The name of its first object, or else that object's UUID.
    pub fn title(&self) -> String {
        self.members[0].record.title()
    }

    /// The UUID of its first object.
    pub fn uuid(&self) -> Uuid {
        self.members[0].record.uuid
    }

    pub fn id(&self) -> Uuid {
        self.members[0].set()
    }

    /// The sequence numbers of its members, which are its versions (§9.4).
    pub fn versions(&self) -> Vec<u64> {
        self.members.iter().map(Object::sequence).collect()
    }

    /// What is damaged or absent in its objects.
    pub fn damage(&self) -> impl Iterator<Item = &String> {
        self.members.iter().chain(&self.copies).flat_map(|member| &member.damage)
    }

    /// Builds the Product Object of the first `count` members, in no folder yet.
    pub fn build(&self, nodes: &mut Nodes, count: usize, like: Meta) -> NodeId {
        self.build_with(nodes, count, like, false)
    }

    /// Builds the last version. What that replaces or deletes is not shown, and is still checked.
    pub fn build_newest(&self, nodes: &mut Nodes, like: Meta) -> NodeId {
        self.build_with(nodes, self.members.len(), like, true)
    }

    fn build_with(&self, nodes: &mut Nodes, count: usize, like: Meta, covers_all: bool) -> NodeId {
        let root = nodes.create(Body::folder(), like.derived(true));
        nodes.set_boundary(root, None);
        nodes.mark(root, Mark::Sealed);
        let mut spares = Vec::new();
        for (nth, member) in (1..).zip(&self.members[..count]) {
            let superseded = apply(nodes, root, member, like.modified());
            let label = |path| format!("{path} (as it was before version {})", member.sequence());
            spares.extend(
                superseded.into_iter().filter(|_| covers_all).map(|it| (label(it.0), it.1)),
            );
            if covers_all || nth == count {
                let copies = self.copies.iter().filter(|it| it.sequence() == member.sequence());
                spares.extend(second_copies(nodes, member, false));
                copies.for_each(|copy| spares.extend(second_copies(nodes, copy, true)));
            }
        }
        spares.into_iter().for_each(|(name, file)| nodes.attach_spare(root, &name, file));
        self.report(nodes, root, count);
        root
    }

    /// Describes the first `count` members on `root`, with their problems.
    pub fn report(&self, nodes: &mut Nodes, root: NodeId, count: usize) {
        let newest = &self.members[count - 1];
        let (mut package, mut expected) = (self.package(root, newest), 1);
        for member in &self.members[..count] {
            let version = member.sequence();
            if version > expected {
                package.parts.push(self.report_gap(nodes, root, expected, member));
            }
            if version > expected || member.is_incomplete {
                nodes.mark(root, Mark::Incomplete);
            }
            expected = version.saturating_add(1);
            let prefix = (newest.sequence() > 1).then(|| format!("version {version}, "));
            package
                .parts
                .extend(member.chain.parts(&prefix.unwrap_or_default(), &member.record.title()));
            let copies = self.copies.iter().filter(|copy| copy.sequence() == version);
            for object in copies.chain([member]) {
                object.damage.iter().for_each(|text| nodes.error(root, text.clone()));
                object.remarks.iter().for_each(|text| nodes.warn(root, text.clone()));
                nodes.inspections.extend(Containers::unread_in(object).map(|it| (root, it)));
            }
        }
        self.remarks.iter().for_each(|text| nodes.warn(root, text.clone()));
        nodes.packages.push(package);
        nodes.state(root, self.facts(newest));
    }

    /// Reports that the versions from `first` up to that of `after` are absent.
    fn report_gap(&self, nodes: &mut Nodes, root: NodeId, first: u64, after: &Object) -> Part {
        let (place, set, version) = (&after.chain.first().place, self.id(), after.sequence());
        let name = match version - 1 {
            last if last == first => format!("version {first}"),
            last => format!("version {first} to {last}"),
        };
        let text = format!(
            "{place}: there is a gap in Collected Set {set}: {name} was not given, \
             so version {version} and later are incomplete"
        );
        nodes.error(root, text);
        Part { name, ..Part::default() }
    }

    fn package(&self, root: NodeId, newest: &Object) -> Package {
        let (identity, version) = (&newest.record.catalogue.identity, newest.sequence());
        let mut package = Package::new(root, "axf");
        (package.id, package.name) = (Some(newest.record.uuid.to_string()), identity.name.clone());
        package.describe("description", identity.description.clone());
        package.describe("created", identity.created.map(|time| time.to_string()));
        package.describe("application", identity.application.clone());
        identity.identifiers.iter().for_each(|it| package.describe("identifier", it.clone()));
        let membership = (version > 1).then(|| format!("{}, version {version}", self.id()));
        package.describe("collected set", membership);
        package.details.extend(newest.forms());
        package
    }

    fn facts(&self, newest: &Object) -> Vec<Fact> {
        let identity = &newest.record.catalogue.identity;
        Fact::known([
            ("axf.object", Some(newest.record.uuid.to_string())),
            ("axf.name", identity.name.clone()),
            ("axf.description", identity.description.clone()),
            ("axf.identifiers", Some(identity.identifiers.join("\n"))),
            ("axf.set", Some(self.id().to_string())),
            ("axf.sequence", Some(newest.sequence().to_string())),
        ])
    }
}

/// Makes a node, with a name for it, for each copy of a file in `object` that is not shown. If it
/// `is_spare` itself, that is all of them.
fn second_copies(nodes: &mut Nodes, object: &Object, is_spare: bool) -> Vec<(String, NodeId)> {
    let (catalogue, mut all) = (&object.record.catalogue, Vec::new());
    if !is_spare && object.chain.fragments.len() == 1 {
        return all;
    }
    let ledger = nodes.add_ledger(object.record.clone());
    let is_file = |entry: &Entry| entry.kind == EntryKind::File && entry.is_stored();
    for (id, entry) in EntryId::all().zip(&catalogue.entries).filter(|it| is_file(it.1)) {
        let own = is_spare.then(|| (&*object.chain.first().place, object.content(id)));
        for (source, content) in own.into_iter().chain(object.other_copies(id)) {
            let file = nodes.create(Body::File(content), entry.meta);
            nodes.note(file, ledger, id.0);
            let path = catalogue.path(id);
            all.push((format!("{} (the copy in {source})", path.trim_start_matches('/')), file));
        }
    }
    all
}

/// Applies one object's additions, replacements and deletions (§9.3). Gives the files that it takes
/// out, each with the path that it had.
fn apply(
    nodes: &mut Nodes,
    root: NodeId,
    object: &Object,
    fallback: Timestamp,
) -> Vec<(String, NodeId)> {
    let mut superseded = Vec::new();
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
    for (id, entry) in EntryId::all().zip(&catalogue.entries) {
        let Some(&parent) = folders.get(&entry.parent) else { continue };
        let (name, is_folder) = (catalogue.name(entry).as_bytes(), entry.kind == EntryKind::Folder);
        if entry.kind == EntryKind::Root {
            nodes.set_meta(root, meta(entry));
            folders.insert(id, root);
            continue;
        }
        let earlier = has_earlier
            .then(|| nodes.child_given(parent, name, is_folder))
            .flatten()
            .filter(|&it| it < watermark);
        let kept = earlier
            .filter(|&it| is_folder && !entry.deletes && !entry.replaces && nodes.is_folder(it));
        if let Some(replaced) = earlier.filter(|_| kept.is_none()) {
            let files = nodes.subtree(replaced).into_iter().filter(|&it| nodes.file(it).is_some());
            superseded.extend(files.map(|file| (nodes.relative(root, file), file)));
            nodes.detach(replaced);
        }
        if entry.deletes {
            continue;
        }
        let node = kept.unwrap_or_else(|| {
            let body = match entry.kind {
                EntryKind::File => Body::File(object.content(id)),
                EntryKind::Link => link(&catalogue.traits(entry).target, &catalogue.identity),
                EntryKind::Folder | EntryKind::Root => Body::folder(),
            };
            nodes.add(parent, name, body, Meta::default())
        });
        nodes.set_meta(node, meta(entry));
        nodes.note(node, ledger, id.0);
        if is_folder {
            folders.insert(id, node);
        }
    }
    superseded
}

/// Whether each `%` starts an escape and there is no raw space, as in a URI and in few file names.
fn is_escaped(target: &str) -> bool {
    let is_escape = |rest: &str| rest.get(..2).is_some_and(|it| hex::decode(it).is_ok());
    target.split('%').skip(1).all(is_escape) && !target.contains(' ')
}

/// A target is a URI reference (§10.13.1.1). One that Linux cannot hold leaves a file that cannot
/// be read, rather than a link to somewhere else.
fn link(target: &str, object: &Identity) -> Body {
    // That release stored relative targets as they were.
    let is_raw = object.application.as_deref() == Some("reelfs 0.1.0");
    let is_relative = !target.contains("://") && !is_raw && is_escaped(target);
    let path = target.strip_prefix("file://").filter(|path| path.starts_with('/'));
    let path = path.or(is_relative.then_some(target));
    let target: Vec<u8> = path.map_or(target.into(), |path| percent_decode_str(path).collect());
    match target.len() {
        1..4096 if !target.contains(&0) => Body::link(&target),
        _ => Body::File(Content::absent(0, "those of a symlink whose target is empty or too long")),
    }
}
