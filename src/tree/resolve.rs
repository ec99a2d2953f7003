//! Finds the nodes that a manifest's paths mean.
//!
//! Paths are looked up in the tree and never on the disk, so none can reach outside its source.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use super::node::Link;
use super::{Body, Mark, NodeId, Nodes};

/// The number of symlinks that one path may pass through, as in Linux.
const MOST_LINKS: u32 = 40;

/// The ways in which one listed path can be read, the likeliest first.
#[derive(Clone, Debug)]
pub(crate) struct Spelling(Vec<Vec<u8>>);

impl Spelling {
    /// A path that should be taken to the letter.
    pub fn literal(text: &str) -> Self {
        Self(vec![text.into()])
    }

    /// A path that can be read in these ways, the likeliest first.
    pub fn either(likeliest: Vec<u8>, other: Vec<u8>) -> Self {
        Self(if likeliest == other { vec![likeliest] } else { vec![likeliest, other] })
    }

    /// A relative URI, as writers spell them: `file://x` and `file:///x` both mean `x`, and a
    /// percent sign may be an escape or only itself.
    pub fn uri(text: &str) -> Self {
        let text = match text.get(..5) {
            Some(scheme) if scheme.eq_ignore_ascii_case("file:") => {
                text[5..].trim_start_matches(['/', '\\'])
            }
            _ => text,
        };
        let mut readings = vec![percent_decode_str(text).collect(), Vec::from(text)];
        readings.dedup();
        Self(readings)
    }

    /// The likeliest reading, tidied, to name a file by when none was found.
    pub fn path(&self) -> Vec<u8> {
        let names: Vec<_> = components(&self.0[0], true).collect();
        let lead: &[u8] = if self.0[0].starts_with(b"/") { b"/" } else { b"" };
        [lead, &names.join(&b'/')].concat()
    }
}

fn components(path: &[u8], backslashes: bool) -> impl Iterator<Item = &[u8]> {
    let names = path.split(move |&byte| byte == b'/' || backslashes && byte == b'\\');
    names.filter(|name| !matches!(*name, b"" | b"."))
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Leniency {
    Exact,
    /// Backslashes, white space around the path, and Unicode normalisation may differ.
    Form,
    /// So may letter case, and the stand-ins for characters that a filesystem forbids.
    Case,
}

/// Looks up the paths of one manifest below one folder.
pub(crate) struct Resolver {
    base: NodeId,
    /// The files that some path names exactly. No other path may have them by ignoring case.
    taken: HashSet<NodeId>,
    /// Folders' children by folded name, made on first need. `None` marks an ambiguous name.
    folded: HashMap<(NodeId, Leniency), HashMap<String, Option<NodeId>>>,
    /// What was read leniently, for warnings.
    liberties: Vec<String>,
}

impl Resolver {
    /// `listed` is every path that the manifest holds.
    pub fn new(nodes: &Nodes, base: NodeId, listed: impl IntoIterator<Item = Spelling>) -> Self {
        let (taken, folded, liberties) = Default::default();
        let mut resolver = Self { base, taken, folded, liberties };
        for spelling in listed {
            let found = resolver.find_with(nodes, &spelling, Leniency::Exact);
            resolver.taken.extend(found);
        }
        resolver
    }

    /// The node of exactly this path, else the one unambiguous near match.
    pub fn find(&mut self, nodes: &Nodes, spelling: &Spelling) -> Option<NodeId> {
        if let Some(exact) = self.find_with(nodes, spelling, Leniency::Exact) {
            return Some(exact);
        }
        let near = self.find_with(nodes, spelling, Leniency::Form).or_else(|| {
            self.find_with(nodes, spelling, Leniency::Case).filter(|id| !self.taken.contains(id))
        })?;
        self.liberties.push(format!(
            "\"{}\" is listed, and \"{}\" was taken for it: they differ in slashes, spaces, \
             letter case, Unicode form or characters that some drives cannot hold",
            String::from_utf8_lossy(&spelling.0[0]),
            nodes.relative(self.base, near),
        ));
        Some(near)
    }

    /// The nodes that a claim about a path belongs on: its file and, for a symlink, the target
    /// too, which is what `getfattr` asks. There are none if the file is not there.
    ///
    /// A symlink that leads to no file in its source is taken out of the tree, so that nothing
    /// which follows the manifest is led elsewhere.
    pub fn find_file(&mut self, nodes: &mut Nodes, spelling: &Spelling) -> Vec<NodeId> {
        let Some(found) = self.find(nodes, spelling) else { return Vec::new() };
        let target = match nodes.body(found) {
            Body::Folder(_) => return Vec::new(),
            Body::File(_) => return vec![found],
            Body::Link(link) => link.target.clone(),
        };
        let Some(file) = nodes.follow_to_file(found) else {
            let text = format!(
                "{} is a symlink to {}, which is no file in this source; it is not followed",
                nodes.location(found),
                String::from_utf8_lossy(&target),
            );
            nodes.warn(self.base, text);
            nodes.detach(found);
            return Vec::new();
        };
        vec![found, file]
    }

    /// Warns of the paths that were read leniently, in the name of `manifest`.
    pub fn report(mut self, nodes: &mut Nodes, manifest: &str) {
        const SHOWN: usize = 10;
        self.liberties.dedup();
        for liberty in self.liberties.iter().take(SHOWN) {
            nodes.warn(self.base, format!("{manifest}: {liberty}"));
        }
        if let Some(more @ 1..) = self.liberties.len().checked_sub(SHOWN) {
            nodes.warn(self.base, format!("{manifest}: {more} more paths were matched loosely"));
        }
    }

    fn find_with(&mut self, nodes: &Nodes, spelling: &Spelling, how: Leniency) -> Option<NodeId> {
        spelling.0.iter().find_map(|path| {
            let exact = how == Leniency::Exact;
            if exact && path.starts_with(b"/") {
                return None;
            }
            let mut trail = vec![self.base];
            for name in components(if exact { path } else { path.trim_ascii() }, !exact) {
                if name == b".." {
                    trail.pop();
                    continue;
                }
                let folder = nodes.follow(*trail.last()?)?;
                trail.push(
                    nodes.child(folder, name).or_else(|| self.near(nodes, folder, name, how))?,
                );
            }
            trail.get(1..)?.last().copied()
        })
    }

    fn near(
        &mut self,
        nodes: &Nodes,
        folder: NodeId,
        name: &[u8],
        how: Leniency,
    ) -> Option<NodeId> {
        if how == Leniency::Exact {
            return None;
        }
        let index = self.folded.entry((folder, how)).or_insert_with(|| {
            let mut index = HashMap::new();
            for child in nodes.list(folder).into_iter().filter(|&it| !nodes.is(it, Mark::Hidden)) {
                let entry = index.entry(fold(nodes.name(child), how));
                entry.and_modify(|only| *only = None).or_insert(Some(child));
            }
            index
        });
        index.get(&fold(name, how)).copied().flatten().filter(|&id| nodes.parent(id).is_some())
    }
}

/// A name that is not UTF-8 is taken as Windows-1252, the usual code page of such drives.
fn fold(name: &[u8], how: Leniency) -> String {
    let text = match std::str::from_utf8(name) {
        Ok(text) => text.into(),
        Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(name).0,
    };
    let composed: String = text.nfc().collect();
    if how == Leniency::Case { without_stand_ins(&composed).to_lowercase() } else { composed }
}

/// Undoes what systems store for the characters that exFAT, NTFS, SMB and LTFS forbid.
fn without_stand_ins(name: &str) -> String {
    /// What macOS means by U+F020 and those after it. The 31 before are the control characters.
    const OF_MACOS: &[u8] = b"\"*:<>?\\| .";
    const FORBIDDEN: &str = "\"*:<>?\\|";
    let plain = |character: char| match u32::from(character) {
        code @ 0xf001..=0xf01f => char::from(code as u8),
        code @ 0xf020..=0xf029 => char::from(OF_MACOS[code as usize - 0xf020]),
        // Cygwin and WSL move each by the same amount.
        code @ 0xf02a..=0xf07f if FORBIDDEN.contains(char::from(code as u8)) => (code as u8).into(),
        _ => character,
    };
    let name: String = name.chars().map(plain).collect();
    if !name.contains('%') {
        return name;
    }
    FORBIDDEN.chars().fold(name, |name, character| {
        let (code, plain) = (u32::from(character), character.to_string());
        name.replace(&format!("%{code:02X}"), &plain).replace(&format!("%{code:02x}"), &plain)
    })
}

impl Nodes {
    /// What a node comes to when symlinks are followed within its source.
    pub fn follow(&self, id: NodeId) -> Option<NodeId> {
        self.follow_within(id, &mut { MOST_LINKS })
    }

    /// The file that a symlink comes to. The link takes on its bytes, so that it can be checked.
    pub fn follow_to_file(&mut self, id: NodeId) -> Option<NodeId> {
        let (file, Body::Link(link)) = (self.follow(id)?, self.body(id)) else { return None };
        let link = Link { target: link.target.clone(), content: Some(self.file(file)?.clone()) };
        self.set_body(id, Body::Link(Box::new(link)));
        Some(file)
    }

    fn follow_within(&self, id: NodeId, allowance: &mut u32) -> Option<NodeId> {
        let Body::Link(link) = self.body(id) else { return Some(id) };
        *allowance = allowance.checked_sub(1)?;
        let (mut at, mut target) = (self.parent(id)?, &*link.target);
        if target.starts_with(b"/") {
            at = self.ancestry(at).find(|&node| self.boundary(node).is_some())?;
            let real = self.boundary(at)??.as_os_str().as_bytes();
            target = target.strip_prefix(real).filter(|rest| rest.starts_with(b"/"))?;
        }
        for name in components(target, false) {
            at = match name {
                b".." if self.boundary(at).is_some() => return None,
                b".." => self.parent(at)?,
                _ => self.follow_within(self.child(at, name)?, allowance)?,
            };
        }
        Some(at)
    }

    /// The child with this name in any letter case, the exact one first.
    pub fn child_named(&self, folder: NodeId, name: &str) -> Option<NodeId> {
        self.child(folder, name.as_bytes()).or_else(|| {
            let matches = |&id: &NodeId| {
                self.name(id).eq_ignore_ascii_case(name.as_bytes())
                    && self.parent(id) == Some(folder)
                    && !self.is(id, Mark::Hidden)
            };
            self.children(folder).iter().copied().find(matches)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::Content;
    use crate::tree::Meta;

    /// What each listed path comes to in the folder `card`, which has a sibling `secret`.
    fn resolve(files: &[&str], links: &[(&str, &str)], listed: &[&str]) -> Vec<Option<String>> {
        let mut nodes = Nodes::default();
        let top = nodes.create(Body::folder(), Meta::default());
        nodes.add(top, b"secret", Body::File(Content::memory("")), Meta::default());
        let card = nodes.folder(top, b"card");
        nodes.set_boundary(card, Some("/media/card".into()));
        let files = files.iter().map(|path| (path, Body::File(Content::memory(""))));
        for (path, body) in
            files.chain(links.iter().map(|(at, to)| (at, Body::link(to.as_bytes()))))
        {
            let id = nodes.create(body, Meta::default());
            nodes.attach_at(card, path.as_bytes(), id);
        }
        let spellings = || listed.iter().map(|path| Spelling::uri(path));
        let mut resolver = Resolver::new(&nodes, card, spellings());
        let mut find =
            |path| resolver.find_file(&mut nodes, &path).pop().map(|it| nodes.relative(card, it));
        spellings().map(&mut find).collect()
    }

    #[test]
    fn ordinary_misspellings_find_the_file() {
        for listed in
            ["file://d/é 1", "FILE:///d/%C3%A9%201", "d\\e\u{301} 1", "./D/É 1", "\n d/é 1"]
        {
            assert_eq!(resolve(&["d/é 1"], &[], &[listed]), [Some("d/é 1".into())], "{listed}");
        }
        assert_eq!(resolve(&["100%25"], &[], &["100%25"]), [Some("100%25".into())]);
    }

    #[test]
    fn near_match_is_neither_ambiguous_nor_anothers_file() {
        assert_eq!(resolve(&["aB", "Ab"], &[], &["ab"]), [None]);
        assert_eq!(resolve(&["a"], &[], &["A", "a"]), [None, Some("a".into())]);
    }

    #[test]
    fn no_path_leaves_its_source() {
        let links =
            [("up", "../secret"), ("parent", ".."), ("far", "/media/secret"), ("loop", "loop")];
        let listed =
            ["../secret", "a/../../secret", "up", "parent/secret", "far", "loop", "/secret", ""];
        assert!(resolve(&["a/b"], &links, &listed).iter().all(Option::is_none));
    }

    #[test]
    fn symlinks_within_the_source_are_followed() {
        let links = [("d/near", "../a/b"), ("far", "/media/card/a/b"), ("dir", "a")];
        let found = resolve(&["a/b"], &links, &["d/near", "far", "dir/b"]);
        assert_eq!(found, vec![Some("a/b".to_owned()); 3]);
    }
}
