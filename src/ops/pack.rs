//! Packs a folder as an AXF object, or what has changed in it as a Subsequent Object.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;

use super::{Progress, folder_name, keep_out_of, mirror_folder, real_path};
use crate::digest::Algorithm;
use crate::format::axf::{self, Change, Depth, Item, ItemKind, Plan, Survey};
use crate::format::xml;
use crate::storage::{Content, Existing, Folder, open_file};
use crate::tree::{Body, Claim, Mark, NodeId, Nodes};
use crate::verify::hash_file;

pub(crate) struct Packing {
    pub folder: PathBuf,
    /// The object's file, or an existing folder to make it in.
    pub output: PathBuf,
    pub name: Option<String>,
    pub description: Option<String>,
    pub chunk: u64,
    pub checksums: Vec<Algorithm>,
    pub span: Option<u64>,
    /// The files of the Collected Set so far, or folders that hold them.
    pub earlier: Vec<PathBuf>,
    pub metadata: Vec<PathBuf>,
    pub existing: Existing,
}

impl Packing {
    /// Gives the paths of the files written.
    pub fn run(self, progress: &dyn Progress) -> Result<Vec<PathBuf>> {
        let (mut nodes, root, real) = mirror_folder(&self.folder)?;
        if let Some(problem) = nodes.problems.first() {
            bail!("{}; an archive must be whole, so nothing was written", problem.text);
        }
        for text in self.name.iter().chain(&self.description) {
            ensure!(xml::is_writable(text), "{text:?}: AXF cannot hold control characters");
        }
        let name = self.name.unwrap_or_else(|| folder_name(&real));
        let output = if self.output.is_dir() {
            self.output.join(format!("{}.axf", folder_name(&real)))
        } else {
            self.output
        };
        let earlier_files = files_in(&self.earlier)?;
        let name_of = |number: Option<u64>| -> OsString {
            let fragment = |number| {
                output.with_extension(format!(
                    "{number:03}.{}",
                    output.extension().unwrap_or("axf".as_ref()).display()
                ))
            };
            number.map_or(output.clone(), fragment).file_name().unwrap_or_default().into()
        };
        let inputs = [&[real][..], &earlier_files, &self.metadata].concat();
        for path in [None, Some(1)].map(|number| output.with_file_name(name_of(number))) {
            keep_out_of(&inputs, &path)?;
            ensure!(
                self.existing == Existing::Replace || path.symlink_metadata().is_err(),
                "{} exists; use --overwrite to replace it",
                path.display()
            );
        }

        let (follows, before) = match self.earlier.is_empty() {
            true => (None, None),
            false => newest_version(&mut nodes, &earlier_files)
                .map(|(follows, root)| (Some(follows), Some(root)))?,
        };
        let mut items = Vec::new();
        list(&nodes, root, before, String::new(), &mut items)?;
        let sizes = items.iter().filter_map(|item| {
            if let ItemKind::File(content) = &item.kind { Some(content.len()) } else { None }
        });
        progress.expect(sizes.sum());
        drop(nodes);
        let metadata = self
            .metadata
            .iter()
            .map(|path| Ok((folder_name(path), media_type(path), open_file(path)?)));
        let mut checksums = self.checksums;
        checksums.sort();
        checksums.dedup();
        let (description, chunk, span, metadata) =
            (self.description, self.chunk, self.span, metadata.collect::<Result<_>>()?);
        let plan = Plan { name, description, chunk, checksums, span, follows, metadata, items };
        let folder = Folder::create(real_path(&output)?.parent().unwrap_or(Path::new("/")))?;
        let old = OldFiles::find(folder.path(), &name_of);
        let names =
            axf::write(&plan, &folder, &name_of, self.existing, &|bytes| progress.advance(bytes))?;
        old.clear(&folder, &names)?;
        Ok(names.into_iter().map(|name| output.with_file_name(name)).collect())
    }
}

/// The files that bore the output's names beforehand, in groups that each are of one object.
struct OldFiles(Vec<Vec<OsString>>);

impl OldFiles {
    fn find(folder: &Path, name_of: &dyn Fn(Option<u64>) -> OsString) -> Self {
        let open = |name: OsString| Some((open_file(&folder.join(&name)).ok()?, name));
        let fragments = (1..).map_while(|number| open(name_of(Some(number))));
        let all: Vec<_> = open(name_of(None)).into_iter().chain(fragments).collect();
        let groups = all.chunk_by(|a, b| axf::same_object(&a.0, &b.0));
        Self(groups.map(|group| group.iter().map(|(_, name)| name.clone()).collect()).collect())
    }

    /// Removes what is left of an object that was overwritten, and warns of any other that stays.
    fn clear(self, folder: &Folder, written: &[OsString]) -> Result<()> {
        let written: HashSet<_> = written.iter().collect();
        for group in self.0 {
            let was_overwritten = group.iter().any(|name| written.contains(name));
            for name in group.iter().filter(|name| !written.contains(name)) {
                let path = folder.path().join(name);
                if was_overwritten {
                    std::fs::remove_file(&path).with_context(|| path.display().to_string())?;
                    log::warn!(
                        "{} was a part of the overwritten object, and is removed",
                        path.display()
                    );
                } else {
                    log::warn!(
                        "{} is no part of the new object, and is left as it is",
                        path.display()
                    );
                }
            }
        }
        Ok(())
    }
}

fn media_type(path: &Path) -> &'static str {
    match path.extension().and_then(OsStr::to_str).map(str::to_lowercase).as_deref() {
        Some("xml") => "application/xml",
        Some("json") => "application/json",
        Some("txt") => "text/plain",
        Some("pdf") => "application/pdf",
        Some("jpg" | "jpeg") => "image/jpeg",
        Some("png") => "image/png",
        _ => "application/octet-stream",
    }
}

/// The files among `paths`, and the AXF files directly in the folders among them.
fn files_in(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let is_axf = |path: &PathBuf| {
        open_file(path).is_ok_and(|it| axf::is_axf(&it, &it.bytes(0, 128).unwrap_or_default()))
    };
    let mut files = Vec::new();
    for path in paths {
        match path.read_dir() {
            Ok(entries) => {
                files.extend(entries.filter_map(|entry| Some(entry.ok()?.path())).filter(is_axf))
            }
            Err(_) => files.push(path.clone()),
        }
    }
    Ok(files)
}

/// Builds the newest version of a Collected Set. Also gives the set's UUID and next number.
fn newest_version(nodes: &mut Nodes, files: &[PathBuf]) -> Result<((Uuid, u64), NodeId)> {
    let survey = |path: &PathBuf| {
        let survey =
            Survey::new(&open_file(path)?, &path.display().to_string(), Depth::Ends, &|_, _, _| {});
        ensure!(!survey.is_empty(), "{}: it is not an AXF object", path.display());
        Ok(survey)
    };
    let sets =
        axf::assemble(&mut files.iter().map(survey).collect::<Result<Vec<_>>>()?, &|_, _, _| {});
    let [set] = &sets[..] else {
        bail!("--update needs the objects of one Collected Set, and was given {} sets", sets.len())
    };
    let root = set.build(nodes, set.versions().len(), Default::default());
    if set.damage().next().is_some() || nodes.is(root, Mark::Incomplete) {
        let problem = nodes
            .problems
            .iter()
            .max_by_key(|problem| problem.severity)
            .map_or("", |problem| &problem.text);
        bail!("--update needs every earlier object of the set, whole: {problem}");
    }
    Ok(((set.id(), set.versions().len() as u64 + 1), root))
}

fn text(nodes: &Nodes, node: NodeId, bytes: &[u8]) -> Result<String> {
    let text =
        std::str::from_utf8(bytes).ok().filter(|text| xml::is_writable(text)).map(String::from);
    text.with_context(|| {
        format!(
            "{}: AXF cannot hold a name that is not UTF-8 or has control characters; rename it",
            nodes.location(node)
        )
    })
}

fn item(nodes: &Nodes, node: NodeId, path: String, change: Change) -> Result<Item> {
    let kind = match nodes.body(node) {
        Body::Folder(_) => ItemKind::Folder,
        Body::File(_) if change == Change::Delete => ItemKind::File(Content::memory([])),
        Body::File(content) => ItemKind::File(content.clone()),
        Body::Link(link) => ItemKind::Link(text(nodes, node, &link.target)?),
    };
    Ok(Item { path, kind, change, meta: nodes.meta(node) })
}

/// Lists a folder and what differs in it from `before`, its earlier self, with folders first.
fn list(
    nodes: &Nodes,
    folder: NodeId,
    before: Option<NodeId>,
    path: String,
    items: &mut Vec<Item>,
) -> Result<()> {
    // The File Tree and the object's own element take some of the depth that a reader allows.
    ensure!(
        path.matches('/').count() < xml::DEEPEST - 8,
        "{path}: folders nest deeper than the limit of {}",
        xml::DEEPEST - 8
    );
    items.push(item(nodes, folder, path.clone(), Change::Add)?);
    let twin = |of: NodeId, parent: Option<NodeId>| {
        let is_alike = |&other: &NodeId| {
            std::mem::discriminant(nodes.body(other)) == std::mem::discriminant(nodes.body(of))
        };
        nodes.child(parent?, nodes.name(of)).filter(is_alike)
    };
    let removed = before
        .map_or(Vec::new(), |before| nodes.list(before))
        .into_iter()
        .filter(|&old| twin(old, Some(folder)).is_none());
    let mut children: Vec<_> = removed
        .map(|old| (old, true))
        .chain(nodes.list(folder).into_iter().map(|new| (new, false)))
        .collect();
    // A reader that goes through the tree in order must meet a DELETE before the ADD of its name.
    children.sort_by_key(|&(child, is_removed)| {
        let makes_way = is_removed && nodes.child(folder, nodes.name(child)).is_some();
        (!makes_way, !nodes.is_folder(child))
    });
    for (child, is_removed) in children {
        let path = format!("{path}/{}", text(nodes, child, nodes.name(child))?);
        match twin(child, before) {
            _ if is_removed => items.push(item(nodes, child, path, Change::Delete)?),
            old if nodes.is_folder(child) => list(nodes, child, old, path, items)?,
            None => items.push(item(nodes, child, path, Change::Add)?),
            Some(old) if !is_same(nodes, child, old)? => {
                items.push(item(nodes, child, path, Change::Replace)?)
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// By content, never by time, which copying changes and editing need not.
fn is_same(nodes: &Nodes, new: NodeId, old: NodeId) -> Result<bool> {
    match (nodes.body(new), nodes.body(old)) {
        (Body::Link(new), Body::Link(old)) => Ok(new.target == old.target),
        (Body::File(content), Body::File(stored))
            if content.len() == stored.len() && nodes.mode(new) == nodes.mode(old) =>
        {
            let claims = nodes.claims(old);
            let recorded = claims
                .iter()
                .filter_map(Claim::checksum)
                .filter(|it| it.is_plain())
                .max_by_key(|it| it.digest.as_bytes().len());
            let digest = |content, algorithm| {
                hash_file(content, algorithm, 1, &|_| true).map(|(_, digest)| digest)
            };
            // A short checksum is too easily the same by chance.
            let expected = recorded
                .map(|it| it.digest)
                .filter(|it| it.as_bytes().len() >= 16)
                .map_or_else(|| digest(stored, Algorithm::Sha256), Ok)?;
            Ok(digest(content, expected.algorithm()).with_context(|| nodes.location(new))?
                == expected)
        }
        _ => Ok(false),
    }
}
